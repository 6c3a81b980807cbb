//! The SQL of the `sign_ins` table.

use chrono::TimeDelta;
use foundation::db::{Args, Json, Read, Tx};
use foundation::pages::Browser;
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result};
use identity_records::accounts;
use uuid::Uuid;

use crate::auth_context::AuthContext;
use crate::grants;
use crate::session::Session;

const LIFETIME: TimeDelta = TimeDelta::hours(12);

/// A sign-in as its owner sees it in a list.
#[derive(sqlx::FromRow)]
pub struct SessionSummary {
    pub id: Uuid,
    #[sqlx(rename = "proof")]
    pub auth: Json<AuthContext>,
    pub address: String,
    pub browser: String,
}

pub async fn insert(tx: &mut Tx, token: &str, session: &Session, browser: &Browser) -> Result<()> {
    let sql =
        "INSERT INTO sign_ins (id, token_hash, account_id, proof, address, browser, expires_at,
                                     connection_id)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    let args: Args<'_> = &[
        &session.id,
        &sha256(token),
        &session.account.id,
        &session.auth,
        &browser.address.to_string(),
        &browser.name(),
        &(tx.now() + LIFETIME),
        &session.auth.connection(),
    ];
    tx.execute(sql, args).await.map(drop)
}

pub async fn find(db: &impl Read, token: &str, now: DateTime) -> Result<Option<Session>> {
    let sql = "SELECT a.*, s.id AS sign_in_id, s.proof
               FROM sign_ins s JOIN accounts a ON a.id = s.account_id
               WHERE s.token_hash = $1 AND s.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

/// Newest first.
pub async fn list(
    db: &impl Read,
    account: AccountId,
    now: DateTime,
) -> Result<Vec<SessionSummary>> {
    let sql = "SELECT * FROM sign_ins WHERE account_id = $1 AND expires_at > $2
               ORDER BY expires_at DESC LIMIT 100";
    db.all(sql, &[&account, &now]).await
}

/// Gives false if the sign-in has ended.
pub async fn save_auth_context(tx: &mut Tx, session: &Session) -> Result<bool> {
    let sql = "UPDATE sign_ins SET proof = $2 WHERE id = $1";
    Ok(tx.execute(sql, &[&session.id, &session.auth]).await? == 1)
}

/// Locks the account, and says whether the sign-in stands. Whatever ends one takes that lock too.
pub async fn lock_and_check(tx: &mut Tx, account: AccountId, id: Uuid) -> Result<bool> {
    accounts::store::lock(tx, account).await?;
    let sql = "SELECT 1 FROM sign_ins WHERE account_id = $1 AND id = $2";
    Ok(tx.optional::<()>(sql, &[&account, &id]).await?.is_some())
}

/// Gives the id that it had.
pub async fn delete_by_token(tx: &mut Tx, token: &str) -> Result<Option<Uuid>> {
    let sql = "DELETE FROM sign_ins WHERE token_hash = $1 RETURNING id";
    Ok(tx.optional(sql, &[&sha256(token)]).await?.map(|(id,)| id))
}

pub async fn delete(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("DELETE FROM sign_ins WHERE id = $1", &[&id]).await.map(drop)
}

pub async fn delete_all(tx: &mut Tx, account: AccountId, but: Option<Uuid>) -> Result<()> {
    let sql = "DELETE FROM sign_ins WHERE account_id = $1 AND id <> $2 RETURNING id";
    for (id,) in tx.all::<(Uuid,)>(sql, &[&account, &but.unwrap_or_default()]).await? {
        grants::end_with_session(tx, id).await?;
    }
    Ok(())
}

/// Deletes the sessions that came through a connection: those of one account, or all.
pub(crate) async fn delete_for_connection(
    tx: &mut Tx,
    connection: Uuid,
    account: Option<AccountId>,
) -> Result<()> {
    let sql = "DELETE FROM sign_ins WHERE connection_id = $1";
    match account {
        Some(account) => {
            tx.execute(&format!("{sql} AND account_id = $2"), &[&connection, &account]).await?
        }
        None => tx.execute(sql, &[&connection]).await?,
    };
    Ok(())
}
