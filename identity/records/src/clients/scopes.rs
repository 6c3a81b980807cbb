//! OAuth scopes, and the rules for which of them a token gets.
//!
//! A list of scopes is one string, separated by spaces, as in the protocol.

use crate::clients::{API_CLIENT, Client};

/// The scopes of OpenID Connect, which every client may request.
pub const OPENID: &[&str] = &["openid", "profile", "email", "offline_access"];
/// The scopes for a request that is made without a browser and names none.
pub const DEFAULT: &str = "openid email profile";
/// Lets a user's token call Tenantry's API, with that user's permissions.
pub const API: &str = "tenantry";
/// Each of these allows one kind of call to Tenantry's API, for any tenant. They are for the
/// operator's services, and a user's token never gets them.
pub const SERVICE: &[&str] = &["tenantry:resources", "tenantry:entitlements", "tenantry:usage"];

/// Whether the list `scope` contains `name`.
pub fn has(scope: &str, name: &str) -> bool {
    scope.split(' ').any(|item| item == name)
}

/// Whether the list contains any scope for Tenantry's API.
pub fn allows_api_access(scope: &str) -> bool {
    scope.split(' ').any(is_tenantry_scope)
}

fn is_tenantry_scope(name: &str) -> bool {
    name == API || name.starts_with("tenantry:")
}

/// Validates one scope in a client's settings.
pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.contains(|c: char| !c.is_ascii_graphic() || "\"\\".contains(c)) {
        Err(format!("{name:?} is no scope: write one ASCII word per item"))
    } else if is_tenantry_scope(name) && name != API && !SERVICE.contains(&name) {
        Err(format!("{name} is not one of {API}, {}", SERVICE.join(", ")))
    } else {
        Ok(())
    }
}

/// Returns the scopes for a user's token, or the reason to reject the request.
///
/// Unknown scopes are ignored, as OIDC Core section 3.1.2.1 recommends.
pub fn for_user(client: &Client, requested: &str) -> Result<String, String> {
    select(requested, |name| {
        if client_may_request(client, name) && !SERVICE.contains(&name) {
            Decision::Grant
        } else if is_tenantry_scope(name) {
            Decision::RejectRequest
        } else if OPENID.contains(&name) {
            Decision::Grant
        } else {
            Decision::Ignore
        }
    })
}

/// Returns the scopes for a client's own token, or the reason to reject the request.
///
/// The scopes of OpenID Connect are ignored, because they mean nothing without a user.
pub fn for_client(client: &Client, requested: &str) -> Result<String, String> {
    select(requested, |name| {
        if OPENID.contains(&name) {
            Decision::Ignore
        } else if name == API {
            // The API client has access without this scope, and no other client may have it.
            if client.id == API_CLIENT { Decision::Ignore } else { Decision::RejectRequest }
        } else if client_may_request(client, name) {
            Decision::Grant
        } else {
            Decision::RejectRequest
        }
    })
}

/// Returns the scopes for a refreshed token, or the reason to reject the request.
///
/// The token gets no more than was granted at first, and loses any scope that has since been
/// removed from the client.
pub fn for_refresh(
    client: &Client,
    granted: &str,
    requested: Option<&str>,
) -> Result<String, String> {
    select(requested.unwrap_or(granted), |name| {
        if !has(granted, name) {
            Decision::RejectRequest
        } else if OPENID.contains(&name) || client_may_request(client, name) {
            Decision::Grant
        } else {
            Decision::Ignore
        }
    })
}

fn client_may_request(client: &Client, name: &str) -> bool {
    client.settings.scopes.iter().any(|allowed| allowed == name)
}

/// What to do about one requested scope.
enum Decision {
    Grant,
    Ignore,
    RejectRequest,
}

/// Returns the scopes that `decide` grants, without duplicates.
fn select(requested: &str, decide: impl Fn(&str) -> Decision) -> Result<String, String> {
    let mut granted = Vec::new();
    for name in requested.split_whitespace() {
        match decide(name) {
            Decision::Grant if !granted.contains(&name) => granted.push(name),
            Decision::Grant | Decision::Ignore => {}
            Decision::RejectRequest => {
                return Err(format!("this request cannot have the scope {name}"));
            }
        }
    }
    Ok(granted.join(" "))
}
