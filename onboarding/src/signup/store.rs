//! The SQL of the `signups` table, which holds only sign-ups that need an admin's approval.

use foundation::db::{Db, Json, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{AccountId, DateTime, Result, TenantId};

use super::SignUp;

/// A confirmed sign-up that waits for approval.
#[derive(sqlx::FromRow)]
pub struct PendingSignUp {
    pub request: Json<SignUp>,
    pub(super) account_id: AccountId,
    pub created_at: DateTime,
}

pub enum ApprovalStatus {
    Pending,
    Declined,
}

pub async fn insert(tx: &mut Tx, signup: &SignUp, account: AccountId) -> Result<()> {
    let sql = "INSERT INTO signups (id, request, account_id, created_at) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&signup.id, &Json(signup), &account, &tx.now()]).await?;
    Ok(())
}

/// Returns `None` if the sign-up has no row: it is unconfirmed, approved, or needed no approval.
pub async fn approval_status(db: &impl Read, id: TenantId) -> Result<Option<ApprovalStatus>> {
    let sql = "SELECT request IS NOT NULL FROM signups WHERE id = $1";
    let row: Option<(bool,)> = db.optional(sql, &[&id]).await?;
    Ok(match row {
        Some((true,)) => Some(ApprovalStatus::Pending),
        Some((false,)) => Some(ApprovalStatus::Declined),
        None => None,
    })
}

pub async fn find_pending(db: &impl Read, id: TenantId) -> Result<Option<PendingSignUp>> {
    db.optional("SELECT * FROM signups WHERE id = $1 AND request IS NOT NULL", &[&id]).await
}

pub async fn list_pending(db: &Db, paging: &Paging) -> Result<Page<PendingSignUp>> {
    let query = Query::new("SELECT * FROM signups").filter("(request IS NULL) = ?", Some(false));
    let key = |pending: &PendingSignUp| (pending.created_at, pending.request.id);
    paging.oldest_first(db, query, key).await
}

/// Erases the customer's details. The row stays until `until`, to mark the sign-up as declined.
pub async fn decline(tx: &mut Tx, id: TenantId, until: DateTime) -> Result<()> {
    let sql = "UPDATE signups SET request = NULL, expires_at = $2 WHERE id = $1";
    tx.execute(sql, &[&id, &until]).await?;
    Ok(())
}

pub async fn delete(tx: &mut Tx, id: TenantId) -> Result<()> {
    tx.execute("DELETE FROM signups WHERE id = $1", &[&id]).await?;
    Ok(())
}
