//! Access tokens and ID tokens: their claims, issuing them and checking them.

mod claims;
mod issue;
pub mod scopes;
mod verify;

pub use claims::UserClaims;
pub use issue::TokenResponse;
pub use verify::{bearer, require_token};

/// The `typ` of access tokens (RFC 9068 section 2.1), which keeps ID tokens from passing as one.
const ACCESS_TOKEN_TYPE: &str = "at+jwt";
const SYSTEM_ADMIN_ROLE: &str = "system_admin";

impl crate::Identity {
    /// The audience of tokens that are good for our own API.
    fn api_audience(&self) -> String {
        self.cx.public_url.join("/api/v1")
    }
}
