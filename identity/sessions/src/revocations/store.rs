//! The SQL of the `revocations` table.

use foundation::db::{Read, Tx};
use foundation::{DateTime, Result};

/// Records a revocation as of now, replacing an earlier one of the same id.
pub(super) async fn upsert(tx: &mut Tx, id: &str, expires_at: DateTime) -> Result<()> {
    let sql = "INSERT INTO revocations (id, revoked_at, expires_at) VALUES ($1, $2, $3)
               ON CONFLICT (id) DO UPDATE SET revoked_at = $2, expires_at = $3";
    tx.execute(sql, &[&id, &tx.now(), &expires_at]).await?;
    Ok(())
}

/// Returns each id that was revoked after `since`, with the time of its revocation.
pub(super) async fn list_since(db: &impl Read, since: DateTime) -> Result<Vec<(String, DateTime)>> {
    let sql = "SELECT id, revoked_at FROM revocations WHERE revoked_at > $1";
    db.all(sql, &[&since]).await
}
