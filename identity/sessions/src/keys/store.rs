//! The SQL of the `signing_keys` table.

use foundation::db::{Read, Tx};
use foundation::{DateTime, Result};
use identity_records::clients::signing_algorithm::Algorithm;

/// A signing key, without its secret.
#[derive(sqlx::FromRow)]
pub struct SigningKeyInfo {
    pub id: String,
    pub algorithm: Algorithm,
    pub active_at: DateTime,
    /// When the key stops being accepted. It is set when a rotation replaces the key.
    pub expires_at: Option<DateTime>,
}

/// Lists all stored keys, newest first.
pub async fn list(db: &impl Read) -> Result<Vec<SigningKeyInfo>> {
    let sql = "SELECT id, algorithm, active_at, expires_at FROM signing_keys
               ORDER BY active_at DESC, algorithm DESC";
    db.all(sql, &[]).await
}

pub(super) async fn sealed_private_key(db: &impl Read, id: &str) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT private_key FROM signing_keys WHERE id = $1";
    Ok(db.optional(sql, &[&id]).await?.map(|(sealed,)| sealed))
}

pub(super) async fn insert(
    tx: &mut Tx,
    id: &str,
    algorithm: Algorithm,
    sealed: Vec<u8>,
    active_at: DateTime,
) -> Result<()> {
    let sql = "INSERT INTO signing_keys (id, algorithm, private_key, active_at)
               VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&id, &algorithm, &sealed, &active_at]).await?;
    Ok(())
}

/// Sets the expiry of the keys that have none yet.
pub(super) async fn retire(tx: &mut Tx, at: DateTime) -> Result<()> {
    let sql = "UPDATE signing_keys SET expires_at = $1 WHERE expires_at IS NULL";
    tx.execute(sql, &[&at]).await?;
    Ok(())
}

pub(super) async fn delete_all(tx: &mut Tx) -> Result<()> {
    tx.execute("DELETE FROM signing_keys", &[]).await?;
    Ok(())
}
