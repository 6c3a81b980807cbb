//! The discovery endpoints, which tell a client what this server supports (RFC 7644 section 4).

use serde_json::{Value, json};

use crate::ScimRequest;
use crate::schema::{Attribute, ENTERPRISE_EXTENSION, ENTERPRISE_URN, GROUP, Schema, Type, USER};
use crate::search::MAX_COUNT;

const CORE_URN: &str = "urn:ietf:params:scim:schemas:core:2.0";

/// Returns an attribute's definition (RFC 7643 section 7).
fn describe_attribute(attribute: &Attribute) -> Value {
    let mut described = json!({
        "name": attribute.name,
        "type": match attribute.kind {
            Type::String => "string",
            Type::Boolean => "boolean",
            Type::DateTime => "dateTime",
            Type::Binary => "binary",
            Type::Reference(_) => "reference",
            Type::Complex => "complex",
        },
        "multiValued": attribute.is_multi_valued,
        "required": attribute.is_required,
        "caseExact": attribute.is_case_exact,
        "mutability": if attribute.is_read_only { "readOnly" } else { "readWrite" },
        "returned": "default",
        "uniqueness": if attribute.is_required { "server" } else { "none" },
    });
    match attribute.kind {
        Type::Reference(target) => described["referenceTypes"] = json!([target]),
        Type::Complex => {
            described["subAttributes"] =
                attribute.sub_attributes.iter().map(describe_attribute).collect();
        }
        _ => {}
    }
    described
}

impl ScimRequest<'_> {
    /// Adds the `schemas` and `meta` attributes to a discovery document.
    fn with_metadata(&self, kind: &str, route: &str, mut document: Value) -> Value {
        document["schemas"] = json!([format!("{CORE_URN}:{kind}")]);
        document["meta"] = json!({"resourceType": kind, "location": self.url(route)});
        document
    }

    pub fn service_provider_config(&self) -> Value {
        let token = json!({
            "type": "oauthbearertoken",
            "name": "Bearer token",
            "primary": true,
            "description": "A SCIM token from the portal",
        });
        let supported = json!({
            "patch": {"supported": true},
            "bulk": {"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
            "filter": {"supported": true, "maxResults": MAX_COUNT},
            "changePassword": {"supported": false},
            "sort": {"supported": false},
            "etag": {"supported": false},
            "authenticationSchemes": [token],
        });
        self.with_metadata("ServiceProviderConfig", "/ServiceProviderConfig", supported)
    }

    pub fn resource_types(&self) -> Vec<Value> {
        let describe = |Schema { name, urn, .. }, extensions: Value| {
            let document = json!({
                "id": name,
                "name": name,
                "endpoint": format!("/{name}s"),
                "schema": urn,
                "schemaExtensions": extensions,
            });
            self.with_metadata("ResourceType", &format!("/ResourceTypes/{name}"), document)
        };
        let user_extensions = json!([{"schema": ENTERPRISE_URN, "required": false}]);
        vec![describe(USER, user_extensions), describe(GROUP, json!([]))]
    }

    pub fn schemas(&self) -> Vec<Value> {
        let extension = Schema {
            name: "EnterpriseUser",
            urn: ENTERPRISE_URN,
            attributes: ENTERPRISE_EXTENSION.sub_attributes,
        };
        let describe = |Schema { name, urn, attributes }| {
            // The common attributes (RFC 7643 section 3.1) belong to no schema, and the extension
            // is listed as a schema of its own.
            let omitted = ["id", "externalId", "meta", ENTERPRISE_URN];
            let listed = attributes.iter().filter(|attribute| !omitted.contains(&attribute.name));
            let definitions: Value = listed.map(describe_attribute).collect();
            let schema = json!({"id": urn, "name": name, "attributes": definitions});
            self.with_metadata("Schema", &format!("/Schemas/{urn}"), schema)
        };
        [USER, GROUP, extension].map(describe).into()
    }
}
