//! The SQL of the `sign_ins` table, which holds the browser sessions.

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

/// A session as it is listed on its owner's account page.
#[derive(sqlx::FromRow)]
pub struct SessionSummary {
    pub id: Uuid,
    #[sqlx(rename = "proof")]
    pub auth: Json<AuthContext>,
    /// The IP address that the person signed in from.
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
        &browser.device_name(),
        &(tx.now() + LIFETIME),
        &session.auth.connection(),
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

pub async fn find(db: &impl Read, token: &str, now: DateTime) -> Result<Option<Session>> {
    let sql = "SELECT a.*, s.id AS sign_in_id, s.proof
               FROM sign_ins s JOIN accounts a ON a.id = s.account_id
               WHERE s.token_hash = $1 AND s.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

/// Lists an account's unexpired sessions, newest first.
pub async fn list(
    db: &impl Read,
    account: AccountId,
    now: DateTime,
) -> Result<Vec<SessionSummary>> {
    let sql = "SELECT * FROM sign_ins WHERE account_id = $1 AND expires_at > $2
               ORDER BY expires_at DESC LIMIT 100";
    db.all(sql, &[&account, &now]).await
}

/// Returns false if the session has ended.
pub async fn save_auth_context(tx: &mut Tx, session: &Session) -> Result<bool> {
    let sql = "UPDATE sign_ins SET proof = $2 WHERE id = $1";
    Ok(tx.execute(sql, &[&session.id, &session.auth]).await? == 1)
}

/// Locks the account, and returns whether the session still exists. Code that ends a session takes
/// the same lock, so the answer holds until the transaction ends. Disabling or removing a
/// connection is the exception: it locks only the connection's tenant.
pub async fn lock_and_check(tx: &mut Tx, account: AccountId, id: Uuid) -> Result<bool> {
    accounts::store::lock(tx, account).await?;
    let sql = "SELECT 1 FROM sign_ins WHERE account_id = $1 AND id = $2";
    Ok(tx.optional::<()>(sql, &[&account, &id]).await?.is_some())
}

/// Returns the id of the deleted session, if there was one.
pub async fn delete_by_token(tx: &mut Tx, token: &str) -> Result<Option<Uuid>> {
    let sql = "DELETE FROM sign_ins WHERE token_hash = $1 RETURNING id";
    Ok(tx.optional(sql, &[&sha256(token)]).await?.map(|(id,)| id))
}

/// Whether the session exists and has not expired.
pub(crate) async fn is_live(db: &impl Read, id: Option<Uuid>, now: DateTime) -> Result<bool> {
    let sql = "SELECT 1 FROM sign_ins WHERE id = $1 AND expires_at > $2";
    Ok(db.optional::<()>(sql, &[&id, &now]).await?.is_some())
}

pub(super) async fn delete(tx: &mut Tx, id: Uuid) -> Result<()> {
    tx.execute("DELETE FROM sign_ins WHERE id = $1", &[&id]).await?;
    Ok(())
}

/// Deletes all of an account's sessions except `keep`, and ends the grants that are tied to them.
pub async fn delete_all(tx: &mut Tx, account: AccountId, keep: Option<Uuid>) -> Result<()> {
    let sql = "DELETE FROM sign_ins WHERE account_id = $1 AND id <> $2 RETURNING id";
    for (id,) in tx.all::<(Uuid,)>(sql, &[&account, &keep.unwrap_or_default()]).await? {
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
