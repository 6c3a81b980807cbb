//! The SQL of the `sso_attempts` table.

use foundation::db::{Db, Read};
use foundation::secrets::sha256;
use foundation::{DateTime, Result};
use uuid::Uuid;

pub async fn insert(
    db: &Db,
    token: &str,
    connection: Uuid,
    sealed_state: &Vec<u8>,
    expires_at: DateTime,
) -> Result<()> {
    let sql = "INSERT INTO sso_attempts (token_hash, connection_id, state, expires_at)
               VALUES ($1, $2, $3, $4)";
    db.write::<()>(sql, &[&sha256(token), &connection, sealed_state, &expires_at]).await?;
    Ok(())
}

/// Returns the sealed state of an attempt that has not expired.
pub async fn find(db: &Db, token: &str, now: DateTime) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT state FROM sso_attempts WHERE token_hash = $1 AND expires_at > $2";
    let row = db.optional::<(Vec<u8>,)>(sql, &[&sha256(token), &now]).await?;
    Ok(row.map(|(sealed_state,)| sealed_state))
}

/// Returns whether there was a row to delete.
pub async fn delete(db: &Db, token: &str) -> Result<bool> {
    let sql = "DELETE FROM sso_attempts WHERE token_hash = $1 RETURNING 1";
    let deleted = db.write::<()>(sql, &[&sha256(token)]).await?;
    Ok(!deleted.is_empty())
}
