//! The SQL of the `signups` table.

use foundation::db::{Db, Json, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{AccountId, DateTime, Result, TenantId};

use super::SignUp;

#[derive(sqlx::FromRow)]
pub struct Waiting {
    pub request: Json<SignUp>,
    pub(super) account_id: AccountId,
    pub created_at: DateTime,
}

pub async fn insert(tx: &mut Tx, signup: &SignUp, account: AccountId) -> Result<()> {
    let sql = "INSERT INTO signups (id, request, account_id, created_at) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&signup.id, &Json(signup), &account, &tx.now()]).await.map(drop)
}

/// False for one that was declined.
pub async fn is_waiting(db: &impl Read, id: TenantId) -> Result<Option<bool>> {
    let sql = "SELECT request IS NOT NULL FROM signups WHERE id = $1";
    Ok(db.optional(sql, &[&id]).await?.map(|(waits,)| waits))
}

pub async fn find_waiting(db: &impl Read, id: TenantId) -> Result<Option<Waiting>> {
    db.optional("SELECT * FROM signups WHERE id = $1 AND request IS NOT NULL", &[&id]).await
}

pub async fn list_waiting(db: &Db, paging: &Paging) -> Result<Page<Waiting>> {
    let query = Query::new("SELECT * FROM signups").filter("(request IS NULL) = ?", Some(false));
    let key = |waiting: &Waiting| (waiting.created_at, waiting.request.id);
    paging.oldest_first(db, query, key).await
}

/// Erases all but the id, which stays until then.
pub async fn decline(tx: &mut Tx, id: TenantId, until: DateTime) -> Result<()> {
    let sql = "UPDATE signups SET request = NULL, expires_at = $2 WHERE id = $1";
    tx.execute(sql, &[&id, &until]).await.map(drop)
}

pub async fn delete(tx: &mut Tx, id: TenantId) -> Result<()> {
    tx.execute("DELETE FROM signups WHERE id = $1", &[&id]).await.map(drop)
}
