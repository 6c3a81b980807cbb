//! The SQL of the `account_links` table, which stores only a hash of each link's token.

use foundation::db::{Read, Tx};
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result};

use super::LinkPurpose;
use crate::accounts::Account;

pub async fn insert(
    tx: &mut Tx,
    token: &str,
    account: AccountId,
    purpose: LinkPurpose,
    expires_at: DateTime,
) -> Result<()> {
    let sql = "INSERT INTO account_links (token_hash, account_id, purpose, expires_at)
               VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&sha256(token), &account, &purpose, &expires_at]).await.map(drop)
}

pub async fn find_account(
    db: &impl Read,
    token: &str,
    purpose: LinkPurpose,
    now: DateTime,
) -> Result<Option<Account>> {
    let sql = "SELECT a.* FROM account_links l JOIN accounts a ON a.id = l.account_id
               WHERE l.token_hash = $1 AND l.purpose = $2 AND l.expires_at > $3";
    db.optional(sql, &[&sha256(token), &purpose, &now]).await
}

/// Returns whether the link existed.
pub async fn delete_by_token(tx: &mut Tx, token: &str) -> Result<bool> {
    let sql = "DELETE FROM account_links WHERE token_hash = $1";
    Ok(tx.execute(sql, &[&sha256(token)]).await? == 1)
}

/// Deletes all of the account's links that have this purpose.
pub async fn delete(tx: &mut Tx, account: AccountId, purpose: LinkPurpose) -> Result<()> {
    let sql = "DELETE FROM account_links WHERE account_id = $1 AND purpose = $2";
    tx.execute(sql, &[&account, &purpose]).await.map(drop)
}
