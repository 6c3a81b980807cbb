//! The SQL of the `recovery_codes` table.

use foundation::db::{Read, Tx};
use foundation::{AccountId, Result};

pub async fn insert(tx: &mut Tx, account: AccountId, code_hash: Vec<u8>) -> Result<()> {
    let sql = "INSERT INTO recovery_codes (account_id, code_hash) VALUES ($1, $2)";
    tx.execute(sql, &[&account, &code_hash]).await.map(drop)
}

pub async fn count_unused(db: &impl Read, account: AccountId) -> Result<i64> {
    let sql = "SELECT count(*) FROM recovery_codes WHERE account_id = $1";
    let (count,) = db.one::<(i64,)>(sql, &[&account]).await?;
    Ok(count)
}

/// Returns whether the account had this code.
pub async fn delete_one(tx: &mut Tx, account: AccountId, code_hash: Vec<u8>) -> Result<bool> {
    let sql = "DELETE FROM recovery_codes WHERE account_id = $1 AND code_hash = $2";
    Ok(tx.execute(sql, &[&account, &code_hash]).await? == 1)
}

/// Deletes all of the account's codes.
pub async fn delete(tx: &mut Tx, account: AccountId) -> Result<()> {
    tx.execute("DELETE FROM recovery_codes WHERE account_id = $1", &[&account]).await.map(drop)
}
