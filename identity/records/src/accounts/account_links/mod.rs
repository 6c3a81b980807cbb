//! One-time links to an account. Mail scanners follow links, so only a form spends one.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::i18n::Locale;
use foundation::secrets::{random_token, sha256};
use foundation::{AccountId, Context, Result, text_enum};

use crate::accounts;
use crate::accounts::Account;
use crate::link_errors::link_gone;

text_enum! {
    LinkPurpose {
        Reset = "reset",
        Unlock = "unlock",
    }
}

/// Earlier links stay good, so that a stranger who asks for another does not spoil the owner's.
pub async fn issue(
    tx: &mut Tx,
    account: AccountId,
    purpose: LinkPurpose,
    hours: i64,
) -> Result<String> {
    let sql = "INSERT INTO account_links (token_hash, account_id, purpose, expires_at)
               VALUES ($1, $2, $3, $4)";
    let (token, expires_at) = (random_token(), tx.now() + TimeDelta::hours(hours));
    tx.execute(sql, &[&sha256(&token), &account, &purpose, &expires_at]).await.map(|_| token)
}

pub async fn find_account(
    cx: &Context,
    token: &str,
    purpose: LinkPurpose,
    locale: Locale,
) -> Result<Account> {
    let sql = "SELECT a.* FROM account_links l JOIN accounts a ON a.id = l.account_id
               WHERE l.token_hash = $1 AND l.purpose = $2 AND l.expires_at > $3";
    let found = cx.db.optional(sql, &[&sha256(token), &purpose, &cx.now()]).await?;
    found.ok_or_else(|| link_gone(locale))
}

/// Spends the link that [`open`] found, and gives its account, locked.
pub async fn redeem(
    tx: &mut Tx,
    token: &str,
    account: AccountId,
    locale: Locale,
) -> Result<Account> {
    let account = accounts::store::lock(tx, account).await?;
    let sql = "DELETE FROM account_links WHERE token_hash = $1";
    let spent = tx.execute(sql, &[&sha256(token)]).await? == 1;
    account.filter(|_| spent).ok_or_else(|| link_gone(locale))
}

pub async fn delete(tx: &mut Tx, account: AccountId, purpose: LinkPurpose) -> Result<()> {
    let sql = "DELETE FROM account_links WHERE account_id = $1 AND purpose = $2";
    tx.execute(sql, &[&account, &purpose]).await.map(drop)
}
