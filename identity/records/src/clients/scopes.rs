//! Scopes, and which of them a client may have.

use crate::clients::{API_CLIENT, Client};

pub const OPENID: &[&str] = &["openid", "profile", "email", "offline_access"];
/// For a request outside the browser that names none.
pub const DEFAULT: &str = "openid email profile";
/// A signed-in user's own rights on our API.
pub const API: &str = "tenantry";
/// One call on our API, for any tenant: for the operator's services, never for a user's token.
pub const SERVICE: &[&str] = &["tenantry:resources", "tenantry:entitlements", "tenantry:usage"];

pub fn has(scope: &str, name: &str) -> bool {
    scope.split(' ').any(|item| item == name)
}

pub fn allows_api_access(scope: &str) -> bool {
    scope.split(' ').any(is_ours)
}

fn is_ours(name: &str) -> bool {
    name == API || name.starts_with("tenantry:")
}

/// Checks a scope in a client's config.
pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty() || name.contains(|c: char| !c.is_ascii_graphic() || "\"\\".contains(c)) {
        Err(format!("{name:?} is no scope: write one ASCII word per item"))
    } else if is_ours(name) && name != API && !SERVICE.contains(&name) {
        Err(format!("{name} is not one of {API}, {}", SERVICE.join(", ")))
    } else {
        Ok(())
    }
}

/// What a user's token gets. Scopes that we do not know are ignored (OIDC Core section 3.1.2.1).
pub fn for_user(client: &Client, wanted: &str) -> Result<String, String> {
    select(wanted, |name| match (allows(client, name), is_ours(name)) {
        (true, _) if !SERVICE.contains(&name) => Some(true),
        (_, true) => None,
        (_, false) => Some(OPENID.contains(&name)),
    })
}

/// What a client's own token gets. OpenID's scopes mean nothing without a user.
pub fn for_client(client: &Client, wanted: &str) -> Result<String, String> {
    select(wanted, |name| match name {
        _ if OPENID.contains(&name) => Some(false),
        API => (client.id == API_CLIENT).then_some(false),
        _ => allows(client, name).then_some(true),
    })
}

/// What a refresh gets: no more than was granted, and only what the client may still have.
pub fn for_refresh(client: &Client, granted: &str, wanted: Option<&str>) -> Result<String, String> {
    select(wanted.unwrap_or(granted), |name| {
        has(granted, name).then(|| OPENID.contains(&name) || allows(client, name))
    })
}

fn allows(client: &Client, name: &str) -> bool {
    client.settings.scopes.iter().any(|allowed| allowed == name)
}

/// `verdict` keeps a scope, drops it or, with `None`, refuses the request.
fn select(wanted: &str, verdict: impl Fn(&str) -> Option<bool>) -> Result<String, String> {
    let mut kept = Vec::new();
    for name in wanted.split_whitespace() {
        let keep =
            verdict(name).ok_or_else(|| format!("this request cannot have the scope {name}"))?;
        if keep && !kept.contains(&name) {
            kept.push(name);
        }
    }
    Ok(kept.join(" "))
}
