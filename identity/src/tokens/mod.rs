//! Access tokens and ID tokens: their claims, issuing them and checking them.

mod actor;
mod claims;
mod custom;
mod holder;
mod issue;
pub mod revocations;
pub mod scopes;
mod verify;

pub use actor::require_token;
pub use claims::{IdTokenHint, Verified};
pub use custom::CustomClaims;
pub use issue::TokenResponse;
pub use verify::{Verifier, bearer};

const LIFETIME: chrono::TimeDelta = chrono::TimeDelta::minutes(15);
const SYSTEM_ADMIN_ROLE: &str = "system_admin";

impl crate::Identity {
    /// The audience of tokens that are good for our own API.
    fn api_audience(&self) -> String {
        self.cx.public_url.join("/api/v1")
    }
}
