//! The SQL of the `scim_tokens` table.

use foundation::db::{Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::secrets::sha256;
use foundation::{Result, TenantId};
use uuid::Uuid;

use crate::tokens::ScimToken;

pub async fn list(db: &Db, tenant: TenantId, paging: &Paging) -> Result<Page<ScimToken>> {
    let query = Query::new("SELECT * FROM scim_tokens").filter("tenant_id = ?", Some(tenant));
    paging.oldest_first(db, query, |token: &ScimToken| (token.created_at, token.id)).await
}

pub async fn find(db: &impl Read, tenant: TenantId, token: &str) -> Result<Option<ScimToken>> {
    let sql = "SELECT * FROM scim_tokens WHERE token_hash = $1 AND tenant_id = $2";
    db.optional(sql, &[&sha256(token), &tenant]).await
}

pub async fn insert(
    tx: &mut Tx,
    id: Uuid,
    tenant: TenantId,
    name: &str,
    token: &str,
) -> Result<()> {
    let sql = "INSERT INTO scim_tokens (id, tenant_id, name, token_hash, created_at)
               VALUES ($1, $2, $3, $4, $5)";
    tx.execute(sql, &[&id, &tenant, &name, &sha256(token), &tx.now()]).await?;
    Ok(())
}

pub async fn update_last_used(db: &Db, id: Uuid) -> Result<()> {
    let sql = "UPDATE scim_tokens SET last_used_at = $2 WHERE id = $1";
    db.write::<()>(sql, &[&id, &db.clock().now()]).await?;
    Ok(())
}

pub async fn delete(tx: &mut Tx, tenant: TenantId, id: Uuid) -> Result<Option<ScimToken>> {
    let sql = "DELETE FROM scim_tokens WHERE tenant_id = $1 AND id = $2 RETURNING *";
    tx.optional(sql, &[&tenant, &id]).await
}
