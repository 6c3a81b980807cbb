//! The SQL of the `installation` table, which has at most one row.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::Installation;
use crate::db::{Json, Read, Tx};
use crate::{DateTime, Result};

pub(super) async fn find(db: &impl Read) -> Result<Option<Installation>> {
    db.optional("SELECT * FROM installation", &[]).await
}

pub(super) async fn insert(
    tx: &mut Tx,
    id: Uuid,
    sealed_data_key: Vec<u8>,
    dev: bool,
) -> Result<Installation> {
    let sql = "INSERT INTO installation (singleton, id, data_key, dev, created_at)
               VALUES (TRUE, $1, $2, $3, $4) RETURNING *";
    tx.one(sql, &[&id, &sealed_data_key, &dev, &tx.now()]).await
}

pub(super) async fn save_config(tx: &mut Tx, config: BTreeMap<String, String>) -> Result<()> {
    tx.execute("UPDATE installation SET config = $1", &[&Json(config)]).await?;
    Ok(())
}

/// Replaces the sealed data key if it is still `old`, and returns whether it was.
pub(super) async fn replace_data_key(tx: &mut Tx, old: &[u8], new: &[u8]) -> Result<bool> {
    let sql = "UPDATE installation SET data_key = $1 WHERE data_key = $2";
    let updated = tx.execute(sql, &[&new, &old]).await?;
    Ok(updated > 0)
}

pub(crate) async fn held_since(db: &impl Read) -> Result<Option<DateTime>> {
    let sql = "SELECT held_since FROM installation WHERE held_since IS NOT NULL";
    let row = db.optional(sql, &[]).await?;
    Ok(row.map(|(held_since,)| held_since))
}

pub(crate) async fn set_held_since(tx: &mut Tx, held_since: Option<DateTime>) -> Result<()> {
    tx.execute("UPDATE installation SET held_since = $1", &[&held_since]).await?;
    Ok(())
}
