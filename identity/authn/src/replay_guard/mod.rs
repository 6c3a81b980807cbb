//! Secrets that are not stored while they are good, and are remembered once they no longer are.

use foundation::db::Tx;
use foundation::secrets::sha256;
use foundation::{DateTime, Result};

/// Gives false if it was spent already. After `until` the secret has expired anyway.
pub async fn mark_used(tx: &mut Tx, secret: &str, until: DateTime) -> Result<bool> {
    let sql = "INSERT INTO spent_secrets (secret_hash, expires_at) VALUES ($1, $2)
               ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[&sha256(secret), &until]).await? == 1)
}
