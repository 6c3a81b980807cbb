//! The SQL of the `user_groups` table.

use foundation::db::{Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Result, TenantId};
use uuid::Uuid;

use crate::groups::Group;

/// Returns false if the group already exists.
pub async fn insert(tx: &mut Tx, tenant: TenantId, name: &str) -> Result<bool> {
    let sql = "INSERT INTO user_groups (id, tenant_id, name, created_at) VALUES ($1, $2, $3, $4)
               ON CONFLICT DO NOTHING";
    Ok(tx.execute(sql, &[&Uuid::new_v4(), &tenant, &name, &tx.now()]).await? == 1)
}

pub async fn get_by_name(db: &impl Read, tenant: TenantId, name: &str) -> Result<Group> {
    db.one("SELECT * FROM user_groups WHERE tenant_id = $1 AND name = $2", &[&tenant, &name]).await
}

/// Returns the names of the tenant's groups, newest first.
pub async fn names(db: &impl Read, tenant: TenantId) -> Result<Vec<String>> {
    let sql = "SELECT name FROM user_groups WHERE tenant_id = $1 ORDER BY created_at DESC";
    Ok(db.all(sql, &[&tenant]).await?.into_iter().map(|(name,)| name).collect())
}

pub async fn list(db: &Db, tenant: TenantId, paging: &Paging) -> Result<Page<Group>> {
    let query = Query::new("SELECT * FROM user_groups").filter("tenant_id = ?", Some(tenant));
    paging.oldest_first(db, query, |group: &Group| (group.created_at, group.id)).await
}

/// Deletes the group and returns it, if it existed. The members' lists of groups are not changed.
pub async fn delete(tx: &mut Tx, tenant: TenantId, id: Uuid) -> Result<Option<Group>> {
    let sql = "DELETE FROM user_groups WHERE tenant_id = $1 AND id = $2 RETURNING *";
    tx.optional(sql, &[&tenant, &id]).await
}

/// Returns all of the tenant's groups, oldest first, or only the group `id` if that is given.
pub async fn list_all(db: &impl Read, tenant: TenantId, id: Option<Uuid>) -> Result<Vec<Group>> {
    let query = Query::new("SELECT * FROM user_groups").filter("tenant_id = ?", Some(tenant));
    query.filter("id = ?", id).order("created_at, id", i64::MAX).all(db).await
}

pub async fn find_by_names(
    db: &impl Read,
    tenant: TenantId,
    names: &[String],
) -> Result<Vec<Group>> {
    let query = Query::new("SELECT * FROM user_groups").filter("tenant_id = ?", Some(tenant));
    query.filter_in("name", names).all(db).await
}

pub async fn save(tx: &mut Tx, id: Uuid, name: &str, external_id: Option<&str>) -> Result<()> {
    let sql = "UPDATE user_groups SET name = $2, external_id = $3, updated_at = $4 WHERE id = $1";
    tx.execute(sql, &[&id, &name, &external_id, &tx.now()]).await.map(drop)
}
