//! The sessions layer of identity: browser sessions, OAuth grants, signing keys, and the tokens
//! that are issued, verified and revoked with them.
//!
//! Both sign-in (`identity-authn`) and the OAuth endpoints (`identity-oauth`) build on this layer.

pub mod auth_context;
pub mod grants;
pub mod keys;
pub mod recent_clients;
pub mod revocations;
pub mod session;
pub mod tokens;

use std::collections::BTreeMap;
use std::sync::Arc;

use foundation::{Context, Result};
use identity_records::Records;
use identity_records::clients::config::ClientConfigs;

use crate::keys::Keys;
use crate::recent_clients::RecentClients;
use crate::tokens::verify::Verifier;

/// The keys and caches that one node needs to issue and verify tokens.
pub struct Sessions {
    pub cx: Context,
    pub records: Arc<Records>,
    pub keys: Keys,
    pub recent_clients: RecentClients,
    pub verifier: Verifier,
    /// The HS256 secrets, by client id. They are in the config and never in the database.
    signing_secrets: BTreeMap<String, String>,
}

impl Sessions {
    /// Loads the signing keys, which bootstrap has created, and starts with empty caches.
    pub async fn load(records: Arc<Records>, clients: &ClientConfigs) -> Result<Self> {
        let keys = Keys::default();
        keys.reload(&records.cx).await?;
        Ok(Self {
            cx: records.cx.clone(),
            records,
            keys,
            recent_clients: RecentClients::default(),
            verifier: Verifier::default(),
            signing_secrets: clients.signing_secrets(),
        })
    }
}
