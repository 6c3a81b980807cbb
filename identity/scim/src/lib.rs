//! A SCIM 2.0 server (RFC 7643 and RFC 7644), through which a tenant's identity provider manages
//! the tenant's users and groups.
//!
//! Users and groups are handled as JSON documents whose attributes `schema` describes, so the same
//! code filters and patches both. `users` and `groups` convert between those documents and
//! Tenantry's records. Microsoft Entra ID and Okta depart from the RFCs in places, and a comment
//! marks each allowance for them.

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

use std::fmt::Display;
use std::sync::Arc;

use foundation::{Actor, Context, DateTime, Error, ErrorCode, TenantId};
use identity_admin::Admin;
use identity_records::Records;
use serde_json::{Value, json};

/// The lower layers that SCIM works with.
pub struct Scim {
    pub cx: Context,
    pub records: Arc<Records>,
    pub admin: Arc<Admin>,
}

/// An authenticated and authorized SCIM request for one tenant.
struct ScimRequest<'a> {
    scim: &'a Scim,
    actor: Actor,
    tenant: TenantId,
}

/// A change to an existing user or group.
enum Change {
    /// A PUT, with the whole new document.
    Replace(Value),
    Patch(Vec<patch::Operation>),
}

impl ScimRequest<'_> {
    fn url(&self, route: &str) -> String {
        format!("{}{route}", self.scim.scim_url(self.tenant))
    }

    /// Returns a resource's `meta` attribute (RFC 7643 section 3.1).
    fn meta(
        &self,
        resource_type: &str,
        id: impl Display,
        created: DateTime,
        modified: Option<DateTime>,
    ) -> Value {
        json!({
            "resourceType": resource_type,
            "created": created,
            "lastModified": modified.unwrap_or(created),
            "location": self.url(&format!("/{resource_type}s/{id}")),
        })
    }
}

impl Scim {
    /// Returns the base URL to enter at the tenant's identity provider.
    pub fn scim_url(&self, tenant: TenantId) -> String {
        self.cx.public_url.join(&format!("/scim/v2/{tenant}"))
    }
}

/// Creates an error whose code is a `scimType` (RFC 7644 section 3.12). The detail is shortened,
/// because it may quote the request.
fn scim_error(code: ErrorCode, detail: impl AsRef<str>) -> Error {
    Error::with_code(code, foundation::text::clip(detail.as_ref(), 500))
}

/// Returns a member of a JSON object, or null. SCIM's names are case-insensitive.
fn field<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut members = object.as_object().into_iter().flatten();
    members.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or(&Value::Null, |(_, value)| value)
}

/// Returns a value as a list: an array's items, nothing for null, or else the value itself.
fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        single => std::slice::from_ref(single),
    }
}
