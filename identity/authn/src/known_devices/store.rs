//! The SQL of the `known_places` table.
//!
//! A row is one device or one network that an account has signed in from. Its `place_hash` is the
//! fingerprint (a keyed hash) of the device's token or of the network's prefix.

use foundation::db::{Query, Read, Tx};
use foundation::{AccountId, DateTime, Result};
use uuid::Uuid;

pub async fn contains(db: &impl Read, account: AccountId, fingerprint: &Vec<u8>) -> Result<bool> {
    let sql = "SELECT 1 FROM known_places WHERE account_id = $1 AND place_hash = $2";
    Ok(db.optional::<()>(sql, &[&account, fingerprint]).await?.is_some())
}

/// Whether the account has any known device or network.
pub async fn has_any(db: &impl Read, account: AccountId) -> Result<bool> {
    let sql = "SELECT 1 FROM known_places WHERE account_id = $1 LIMIT 1";
    Ok(db.optional::<()>(sql, &[&account]).await?.is_some())
}

/// Returns those of `fingerprints` that are stored for the account, each with its expiry.
pub async fn expiries(
    tx: &Tx,
    account: AccountId,
    fingerprints: &[Vec<u8>],
) -> Result<Vec<(Vec<u8>, DateTime)>> {
    Query::new("SELECT place_hash, expires_at FROM known_places")
        .filter("account_id = ?", Some(account))
        .filter_in("place_hash", fingerprints)
        .all(tx)
        .await
}

/// Stores the fingerprint, or renews it if it is already stored.
pub async fn upsert(
    tx: &mut Tx,
    account: AccountId,
    fingerprint: &Vec<u8>,
    expires_at: DateTime,
) -> Result<()> {
    let sql = "INSERT INTO known_places (id, account_id, place_hash, expires_at)
               VALUES ($1, $2, $3, $4)
               ON CONFLICT (account_id, place_hash) DO UPDATE SET expires_at = $4";
    tx.execute(sql, &[&Uuid::now_v7(), &account, fingerprint, &expires_at]).await?;
    Ok(())
}
