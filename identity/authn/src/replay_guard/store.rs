//! The SQL of the `spent_secrets` table, which holds the hashes of used single-use values.

use foundation::db::Tx;
use foundation::{DateTime, Result};

/// Returns false if the hash is already in the table.
pub async fn insert(tx: &mut Tx, secret_hash: &Vec<u8>, expires_at: DateTime) -> Result<bool> {
    let sql = "INSERT INTO spent_secrets (secret_hash, expires_at) VALUES ($1, $2)
               ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[secret_hash, &expires_at]).await? == 1)
}
