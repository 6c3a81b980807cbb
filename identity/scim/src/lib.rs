//! SCIM 2.0 (RFC 7643 and 7644): a tenant's identity provider keeps its users and groups.
//!
//! A resource is a JSON document shaped by [`schema`], so that filters and patches are generic.

pub mod api;
mod discovery;
mod filter;
mod groups;
mod patch;
#[cfg(test)]
mod properties;
pub mod routes;
mod schema;
mod search;
pub mod tokens;
mod users;

use std::sync::Arc;

use foundation::ErrorCode;
use foundation::{Actor, Context, DateTime, Error, TenantId};
use identity_admin::Admin;
use identity_records::Records;
use serde_json::{Value, json};

/// The lower layers that SCIM works with.
pub struct Scim {
    pub cx: Context,
    pub records: Arc<Records>,
    pub admin: Arc<Admin>,
}

/// A request whose token has been checked.
pub struct ScimRequest<'a> {
    scim: &'a Scim,
    actor: Actor,
    tenant: TenantId,
}

/// What a request does to a resource that exists.
pub enum Change {
    Replace(Value),
    Patch(Vec<patch::Operation>),
}

impl ScimRequest<'_> {
    fn url(&self, route: &str) -> String {
        format!("{}{route}", self.scim.scim_url(self.tenant))
    }

    fn meta(
        &self,
        kind: &str,
        id: impl ToString,
        created: DateTime,
        changed: Option<DateTime>,
    ) -> Value {
        json!({
            "resourceType": kind,
            "created": created,
            "lastModified": changed.unwrap_or(created),
            "location": self.url(&format!("/{kind}s/{}", id.to_string())),
        })
    }
}

impl Scim {
    /// What a tenant's provider is given as the base URL.
    pub fn scim_url(&self, tenant: TenantId) -> String {
        self.cx.public_url.join(&format!("/scim/v2/{tenant}"))
    }
}

/// `kind` is a `scimType` of RFC 7644 section 3.12.
pub fn refusal(code: ErrorCode, detail: impl AsRef<str>) -> Error {
    Error::with_code(code, foundation::text::clip(detail.as_ref(), 500))
}

/// A member of an object, whose name may be in any letter case.
pub fn field<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut members = object.as_object().into_iter().flatten();
    members.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or(&Value::Null, |(_, value)| value)
}

/// The items of a multi-valued attribute, or its one value.
pub fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}
