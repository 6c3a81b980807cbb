//! The pages on which people sign in and manage their account.
//!
//! A handler parses the request, calls a lower layer and renders the outcome. It never opens a
//! transaction: this crate's `clippy.toml` forbids that.
//!
//! Most sign-in pages end by calling `Web::continue_flow` in `next_page.rs`, which decides where
//! the browser goes next. Start reading there.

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
