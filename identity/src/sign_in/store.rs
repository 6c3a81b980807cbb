//! The SQL of the `sign_ins` table.

use chrono::TimeDelta;
use foundation::db::{Args, Json, Read, Tx};
use foundation::pages::Browser;
use foundation::secrets::sha256;
use foundation::{AccountId, DateTime, Result};
use uuid::Uuid;

use super::{Proof, SignIn};

const LIFETIME: TimeDelta = TimeDelta::hours(12);

/// A sign-in as its owner sees it in a list.
#[derive(sqlx::FromRow)]
pub struct Listed {
    pub id: Uuid,
    pub proof: Json<Proof>,
    pub address: String,
    pub browser: String,
}

pub async fn insert(tx: &mut Tx, token: &str, sign_in: &SignIn, browser: &Browser) -> Result<()> {
    let sql =
        "INSERT INTO sign_ins (id, token_hash, account_id, proof, address, browser, expires_at,
                                     connection_id)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)";
    let args: Args<'_> = &[
        &sign_in.id,
        &sha256(token),
        &sign_in.account.id,
        &sign_in.proof,
        &browser.address.to_string(),
        &browser.name(),
        &(tx.now() + LIFETIME),
        &sign_in.proof.connection(),
    ];
    tx.execute(sql, args).await.map(drop)
}

pub async fn find(db: &impl Read, token: &str, now: DateTime) -> Result<Option<SignIn>> {
    let sql = "SELECT a.*, s.id AS sign_in_id, s.proof
               FROM sign_ins s JOIN accounts a ON a.id = s.account_id
               WHERE s.token_hash = $1 AND s.expires_at > $2";
    db.optional(sql, &[&sha256(token), &now]).await
}

/// Newest first.
pub async fn list(db: &impl Read, account: AccountId, now: DateTime) -> Result<Vec<Listed>> {
    let sql = "SELECT * FROM sign_ins WHERE account_id = $1 AND expires_at > $2
               ORDER BY expires_at DESC LIMIT 100";
    db.all(sql, &[&account, &now]).await
}

/// Gives false if the sign-in has ended.
pub async fn save_proof(tx: &mut Tx, sign_in: &SignIn) -> Result<bool> {
    let sql = "UPDATE sign_ins SET proof = $2 WHERE id = $1";
    Ok(tx.execute(sql, &[&sign_in.id, &sign_in.proof]).await? == 1)
}

/// Locks the account, and says whether the sign-in stands. Whatever ends one takes that lock too.
pub async fn hold(tx: &mut Tx, account: AccountId, id: Uuid) -> Result<bool> {
    crate::accounts::store::lock(tx, account).await?;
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
        crate::oauth::grants::end_with_sign_in(tx, id).await?;
    }
    Ok(())
}
