//! The authentication layer of identity: passwords, second factors, federation and account
//! recovery, and the answer to "what must this person do next?".
//!
//! Each operation opens and commits its own transaction and returns an outcome. Turning that
//! outcome into a page is the job of `identity-web`, and into tokens that of `identity-oauth`.

pub mod authorization_request;
pub mod credentials;
pub mod factors;
pub mod federation;
pub mod founders;
pub mod invitation;
pub mod known_devices;
pub mod login;
pub mod login_flow;
pub mod next_step;
pub mod own_account;
pub mod recovery;
pub mod registration;
mod replay_guard;
pub mod throttle;

use std::sync::Arc;

use foundation::Context;
use identity_connectors::ProviderCache;
use identity_records::Records;
use identity_sessions::Sessions;

/// What authenticating a person needs.
pub struct Authn {
    pub cx: Context,
    pub records: Arc<Records>,
    pub sessions: Arc<Sessions>,
    /// Metadata, keys and service tokens that were fetched from identity providers.
    pub provider_cache: ProviderCache,
}
