//! The endpoints that say what we support (RFC 7644 section 4).

use serde_json::{Value, json};

use crate::ScimRequest;
use crate::schema::{Attribute, ENTERPRISE, EXTENSION, GROUP, Schema, Type, USER};
use crate::search::MAX_COUNT;

const CORE: &str = "urn:ietf:params:scim:schemas:core:2.0";

fn describe(attribute: &Attribute) -> Value {
    let mut described = json!({
        "name": attribute.name,
        "type": match attribute.kind {
            Type::Text => "string",
            Type::Boolean => "boolean",
            Type::Time => "dateTime",
            Type::Binary => "binary",
            Type::Reference(_) => "reference",
            Type::Complex => "complex",
        },
        "multiValued": attribute.is_multiple,
        "required": attribute.is_required,
        "caseExact": attribute.is_case_exact,
        "mutability": if attribute.is_read_only { "readOnly" } else { "readWrite" },
        "returned": "default",
        "uniqueness": if attribute.is_required { "server" } else { "none" },
    });
    match attribute.kind {
        Type::Reference(to) => described["referenceTypes"] = json!([to]),
        Type::Complex => {
            described["subAttributes"] = attribute.parts.iter().map(describe).collect()
        }
        _ => {}
    }
    described
}

impl ScimRequest<'_> {
    fn stamped(&self, kind: &str, route: &str, mut document: Value) -> Value {
        document["schemas"] = json!([format!("{CORE}:{kind}")]);
        document["meta"] = json!({"resourceType": kind, "location": self.url(route)});
        document
    }

    pub fn capabilities(&self) -> Value {
        let token = json!({"type": "oauthbearertoken", "name": "Bearer token", "primary": true,
                           "description": "A SCIM token from the portal"});
        let supported = json!({
            "patch": {"supported": true},
            "bulk": {"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
            "filter": {"supported": true, "maxResults": MAX_COUNT},
            "changePassword": {"supported": false},
            "sort": {"supported": false},
            "etag": {"supported": false},
            "authenticationSchemes": [token],
        });
        self.stamped("ServiceProviderConfig", "/ServiceProviderConfig", supported)
    }

    pub fn resource_types(&self) -> Vec<Value> {
        let extended =
            [(USER, json!([{"schema": ENTERPRISE, "required": false}])), (GROUP, json!([]))];
        let describe = |(Schema { name, urn, .. }, extensions)| {
            let kind = json!({"id": name, "name": name, "endpoint": format!("/{name}s"),
                              "schema": urn, "schemaExtensions": extensions});
            self.stamped("ResourceType", &format!("/ResourceTypes/{name}"), kind)
        };
        extended.map(describe).into()
    }

    pub fn schemas(&self) -> Vec<Value> {
        let extension =
            Schema { name: "EnterpriseUser", urn: ENTERPRISE, attributes: EXTENSION.parts };
        let describe = |Schema { name, urn, attributes }| {
            let own = attributes
                .iter()
                .filter(|a| !["id", "externalId", "meta", ENTERPRISE].contains(&a.name));
            let schema = json!({"id": urn, "name": name,
                "attributes": own.map(describe).collect::<Value>()});
            self.stamped("Schema", &format!("/Schemas/{urn}"), schema)
        };
        [USER, GROUP, extension].map(describe).into()
    }
}
