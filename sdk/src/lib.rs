#![doc = include_str!("../README.md")]
#![deny(missing_docs)]

mod breaker;
mod context;
mod control;
#[cfg(feature = "postgres")]
mod databases;
mod error;
mod keys;
mod layers;
mod verifier;

pub use context::{Role, TenantContext};
pub use control::{ControlPlane, Entitlements, Resource};
#[cfg(feature = "postgres")]
pub use databases::{Databases, Work};
pub use error::Error;
pub use layers::{AuthLayer, Guarded, RoleLayer};
pub use verifier::Verifier;

const REQUEST_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(3);

/// Builds a client for calls to Tenantry.
fn http_client() -> Result<reqwest::Client, Error> {
    let builder = || {
        let no_redirects = reqwest::redirect::Policy::none();
        reqwest::Client::builder().redirect(no_redirects).timeout(REQUEST_TIMEOUT)
    };
    // The first build fails in a container image that has no CA certificates. Plain HTTP must
    // still work there.
    Ok(builder().build().or_else(|_| builder().tls_certs_only([]).build())?)
}
