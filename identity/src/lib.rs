//! Accounts, memberships, sign-in and the OpenID Connect provider.

mod accounts;
pub mod baseline;
mod clients;
mod events;
mod invitations;
mod keys;
mod members;
mod oauth;
mod passwords;
mod sign_in;
mod tenancy;
mod tokens;

use std::sync::Arc;

use axum::Router;
use foundation::{Context, Result};

pub use clients::{ClientConfigs, ClientSettings};
pub use members::{Invitee, Member, MemberStatus, Person, api};
pub use tokens::require_token;

#[derive(Clone)]
pub struct Identity {
    cx: Context,
    tiers: tenants::Tiers,
    keys: Arc<keys::Keys>,
    passwords: Arc<passwords::Passwords>,
}

impl Identity {
    /// Loads the signing keys that bootstrap made.
    pub async fn load(cx: Context, tiers: tenants::Tiers) -> Result<Self> {
        let keys = Arc::new(keys::Keys::load(&cx).await?);
        Ok(Self { cx, tiers, keys, passwords: Arc::default() })
    }

    /// The pages that people use.
    pub fn pages(&self) -> Router {
        (sign_in::routes().merge(invitations::routes()).merge(oauth::pages()))
            .with_state(self.clone())
    }

    /// The endpoints that applications call.
    pub fn endpoints(&self) -> Router {
        oauth::endpoints().with_state(self.clone())
    }

    /// Deletes what has expired.
    pub async fn sweep(&self) -> Result<()> {
        self.cx.db.sweep("invitations", "token_hash").await?;
        self.cx.db.sweep("sign_ins", "token_hash").await?;
        self.cx.db.sweep("grants", "id").await
    }
}
