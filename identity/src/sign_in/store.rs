//! The SQL of the `sign_ins` table.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result};

use super::SignIn;

pub async fn insert(
    tx: &mut Tx,
    token: &str,
    account: AccountId,
    lifetime: TimeDelta,
) -> Result<()> {
    let sql = "INSERT INTO sign_ins (token_hash, account_id, authenticated_at, expires_at)
               VALUES ($1, $2, $3, $4)";
    let now = tx.now();
    tx.execute(sql, &[&sha256(token), &account, &now, &(now + lifetime)]).await.map(drop)
}

pub async fn find(db: &impl Read, token: &str, now: DateTime) -> Result<Option<SignIn>> {
    let sql = "SELECT a.*, s.authenticated_at
               FROM sign_ins s JOIN accounts a ON a.id = s.account_id
               WHERE s.token_hash = $1 AND s.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

pub async fn delete(tx: &mut Tx, token: &str) -> Result<()> {
    tx.execute("DELETE FROM sign_ins WHERE token_hash = $1", &[&sha256(token)]).await.map(drop)
}

pub async fn delete_all(tx: &mut Tx, account: AccountId) -> Result<()> {
    tx.execute("DELETE FROM sign_ins WHERE account_id = $1", &[&account]).await.map(drop)
}
