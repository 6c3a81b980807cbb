//! Makes sure that a single-use value is accepted only once.
//!
//! SAML assertions, passkey challenges and Keystone's one-time codes are not stored while they are
//! valid. So the hash of each is stored when it is used, and kept until the value expires.

mod store;

use foundation::db::Tx;
use foundation::secrets::sha256;
use foundation::{DateTime, Result};

/// Whether a single-use value has been presented before.
#[derive(PartialEq)]
#[must_use]
pub enum Use {
    First,
    Replay,
}

/// Records a use of `secret`. `expires_at` must not be earlier than the secret's own expiry.
pub async fn mark_used(tx: &mut Tx, secret: &str, expires_at: DateTime) -> Result<Use> {
    let was_inserted = store::insert(tx, &sha256(secret), expires_at).await?;
    Ok(if was_inserted { Use::First } else { Use::Replay })
}
