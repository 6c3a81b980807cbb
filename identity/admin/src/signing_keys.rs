//! The operations on signing keys that the console offers.

use foundation::{Actor, Permission, Result};
use identity_sessions::keys;
use identity_sessions::keys::rotation::{OldKeys, rotate_unless_newer};
use identity_sessions::keys::store::SigningKeyInfo;

use crate::Admin;

impl Admin {
    /// Lists the signing keys, newest first.
    pub async fn signing_keys(&self, actor: &Actor) -> Result<Vec<SigningKeyInfo>> {
        actor.require_global(Permission::ReadSigningKeys)?;
        keys::store::list(&self.cx.db).await
    }

    /// Publishes new signing keys. Tokens that the old keys signed stay valid.
    pub async fn rotate_keys(&self, actor: &Actor) -> Result<()> {
        actor.require_global(Permission::RotateSigningKeys)?;
        rotate_unless_newer(&self.cx, actor, None, OldKeys::Retire).await?;
        Ok(())
    }
}
