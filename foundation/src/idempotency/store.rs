//! The queries on the table `idempotency_keys`.

use uuid::Uuid;

use crate::db::{Db, Read, Tx};
use crate::{DateTime, Result};

/// What is stored with a key.
#[derive(sqlx::FromRow)]
pub struct Claim {
    /// A keyed hash of the request's content.
    pub fingerprint: Vec<u8>,
    pub created_id: Uuid,
}

/// Stores the claim, replacing one that has expired. Returns false if the key is still in use.
pub async fn insert_unless_in_use(
    tx: &mut Tx,
    key_hash: &[u8],
    claim: &Claim,
    expires_at: DateTime,
) -> Result<bool> {
    let sql = "INSERT INTO idempotency_keys (key_hash, fingerprint, created_id, expires_at)
               VALUES ($1, $2, $3, $4)
               ON CONFLICT (key_hash) DO UPDATE
               SET fingerprint = $2, created_id = $3, expires_at = $4
               WHERE idempotency_keys.expires_at < $5";
    let key_hash = key_hash.to_vec();
    let now = tx.now();
    let Claim { fingerprint, created_id } = claim;
    let rows = tx.execute(sql, &[&key_hash, fingerprint, created_id, &expires_at, &now]).await?;
    Ok(rows == 1)
}

pub async fn find(tx: &Tx, key_hash: &[u8]) -> Result<Claim> {
    let sql = "SELECT fingerprint, created_id FROM idempotency_keys WHERE key_hash = $1";
    tx.one(sql, &[&key_hash.to_vec()]).await
}

/// Deletes the keys that have expired.
pub async fn sweep(db: &Db) -> Result<()> {
    db.sweep("idempotency_keys", "key_hash").await
}
