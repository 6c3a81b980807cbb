//! The authentication layer of identity: passwords, second factors, federation and account
//! recovery, and the answer to "what must this person do next?".
//!
//! An operation opens and commits its own transaction, unless it takes a `Tx`, and returns an
//! outcome. `identity-web` turns that outcome into a page, and `identity-oauth` into tokens.
//!
//! To *seal* a value is to encrypt and authenticate it with the installation's data key, for a
//! named purpose. A browser can carry a sealed value, but can neither read nor change it.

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

/// The state of this layer. Its operations are methods, defined in the module of their subject.
pub struct Authn {
    pub cx: Context,
    pub records: Arc<Records>,
    pub sessions: Arc<Sessions>,
    /// Metadata, keys and service tokens that were fetched from identity providers.
    pub provider_cache: ProviderCache,
}
