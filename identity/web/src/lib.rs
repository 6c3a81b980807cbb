//! The pages on which people sign in and look after their account.
//!
//! A handler parses the request, calls a lower layer and renders the outcome. It opens no
//! transaction: this crate's `clippy.toml` makes that an error.

mod account;
mod authorize;
mod client_redirect;
mod console_login;
mod device;
mod factors;
mod invitation;
mod login;
mod logout;
mod next_page;
mod notice;
mod password_reset;
pub mod portal;
mod registration;
pub mod routes;
mod sso;
mod steps;
mod unlock;

use std::sync::Arc;

use foundation::Context;
use identity_authn::Authn;
use identity_oauth::OAuth;
use identity_records::Records;
use identity_sessions::Sessions;

/// The lower layers that the pages call.
pub struct Web {
    pub cx: Context,
    pub records: Arc<Records>,
    pub sessions: Arc<Sessions>,
    pub authn: Arc<Authn>,
    pub oauth: Arc<OAuth>,
    /// Whether the sign-in page links to `/signup`.
    pub offers_signup: bool,
}
