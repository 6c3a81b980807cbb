//! The SQL of the `passkeys` table.

use foundation::db::{Json, Read, Tx};
use foundation::{AccountId, DateTime, Result};
use uuid::Uuid;
use webauthn_rs_core::proto::Credential;

use crate::accounts::Account;

#[derive(sqlx::FromRow)]
pub struct Passkey {
    pub id: Uuid,
    pub account_id: AccountId,
    pub credential: Json<Credential>,
    /// The name of the browser in which the passkey was registered.
    pub name: String,
    pub created_at: DateTime,
}

pub async fn list(db: &impl Read, account: AccountId) -> Result<Vec<Passkey>> {
    db.all("SELECT * FROM passkeys WHERE account_id = $1 ORDER BY created_at", &[&account]).await
}

pub async fn find(db: &impl Read, credential_id: &[u8]) -> Result<Option<Passkey>> {
    db.optional("SELECT * FROM passkeys WHERE credential_id = $1", &[&credential_id.to_vec()]).await
}

/// Returns false if any account already has this credential.
///
/// This also sets `account.has_passkey`, which the caller must save.
pub async fn insert(
    tx: &mut Tx,
    account: &mut Account,
    credential: Credential,
    name: String,
) -> Result<bool> {
    let sql = "INSERT INTO passkeys (id, account_id, credential_id, credential, name, created_at)
               VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
    let id = Uuid::new_v4();
    let credential_id = credential.cred_id.clone();
    account.has_passkey = true;
    let inserted = tx
        .execute(sql, &[&id, &account.id, &credential_id, &Json(credential), &name, &tx.now()])
        .await?;
    Ok(inserted == 1)
}

pub async fn save(tx: &mut Tx, passkey: &Passkey) -> Result<()> {
    let sql = "UPDATE passkeys SET credential = $2 WHERE id = $1";
    tx.execute(sql, &[&passkey.id, &passkey.credential]).await.map(drop)
}

/// Deletes the passkey `id`, or all of the account's passkeys if `id` is `None`. Returns whether
/// any was deleted.
///
/// This also updates `account.has_passkey`, which the caller must save.
pub async fn delete(tx: &mut Tx, account: &mut Account, id: Option<Uuid>) -> Result<bool> {
    let sql = "DELETE FROM passkeys WHERE account_id = $1 AND id = coalesce($2, id)";
    let deleted = tx.execute(sql, &[&account.id, &id]).await?;
    account.has_passkey = !list(tx, account.id).await?.is_empty();
    Ok(deleted > 0)
}
