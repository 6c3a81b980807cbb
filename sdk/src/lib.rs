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

fn http() -> Result<reqwest::Client, Error> {
    let builder = || {
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        builder.timeout(std::time::Duration::from_secs(3))
    };
    // Plain HTTP must work in an image that has no CA certificates.
    Ok(builder().build().or_else(|_| builder().tls_certs_only([]).build())?)
}
