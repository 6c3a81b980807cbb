//! Access tokens and ID tokens: their claims, issuing them and checking them.

mod claims;
mod custom;
mod issue;
pub mod scopes;
mod verify;

pub use claims::IdTokenHint;
pub use custom::CustomClaims;
pub use issue::TokenResponse;
pub use verify::{bearer, require_token};

const SYSTEM_ADMIN_ROLE: &str = "system_admin";

impl crate::Identity {
    /// The audience of tokens that are good for our own API.
    fn api_audience(&self) -> String {
        self.cx.public_url.join("/api/v1")
    }
}
