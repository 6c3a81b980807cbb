//! A tenant's groups. Naming one in a user's `groups` makes it too.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::db::{self, Read, Tx};
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Result, TenantId, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::{lock_onboarded, store};
use crate::events::{GroupCreated, GroupRemoved};
use crate::{Identity, quota};

const MAX_PER_TENANT: i64 = 10_000;

pub fn routes() -> OpenApiRouter<Identity> {
    OpenApiRouter::new().routes(routes!(list_groups, create_group)).routes(routes!(remove_group))
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
struct Group {
    id: Uuid,
    name: String,
    created_at: DateTime,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewGroup {
    name: String,
}

/// Makes the groups that are missing. The caller holds the tenant's lock.
pub async fn ensure(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    names: &[String],
) -> Result<()> {
    let sql = "INSERT INTO user_groups (id, tenant_id, name, created_at) VALUES ($1, $2, $3, $4)
               ON CONFLICT DO NOTHING";
    for name in names {
        if tx.execute(sql, &[&Uuid::new_v4(), &tenant_id, name, &tx.now()]).await? == 1 {
            quota::require(tx, "user_groups", tenant_id, MAX_PER_TENANT).await?;
            tx.record(actor, GroupCreated { tenant_id, name: name.clone() }).await?;
        }
    }
    Ok(())
}

/// List a tenant's groups
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/groups", tag = "Users", params(Paging),
    responses((status = OK, description = "A page of groups", body = Page<Group>)))]
async fn list_groups(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Group>>> {
    actor.require_admin_of(tenant_id)?;
    tenants::find(&cx.db, tenant_id).await?;
    let query =
        db::Query::new("SELECT * FROM user_groups").filter("tenant_id = ?", Some(tenant_id));
    Ok(Json(paging.oldest_first(&cx.db, query, |g: &Group| (g.created_at, g.id)).await?))
}

/// Create a group
///
/// A name that the tenant has gives that group. Users join by their `groups`.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/groups", tag = "Users",
    params(IdempotencyKey), request_body = NewGroup,
    responses((status = CREATED, description = "The group", body = Group)))]
async fn create_group(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Creating(new, idempotency): Creating<NewGroup>,
) -> Result<(StatusCode, Json<Group>)> {
    actor.require_admin_of(tenant_id)?;
    let name = text::name(&new.name).map_err(|why| Error::invalid("name", why))?;
    let mut tx = cx.db.begin().await?;
    lock_onboarded(&mut tx, tenant_id).await?;
    ensure(&mut tx, &actor, tenant_id, std::slice::from_ref(&name)).await?;
    let sql = "SELECT * FROM user_groups WHERE tenant_id = $1 AND name = $2";
    let group: Group = tx.one(sql, &[&tenant_id, &name]).await?;
    idempotency.claim(&cx, &mut tx, &actor, group.id).await?;
    tx.commit().await.map(|()| (StatusCode::CREATED, Json(group)))
}

/// Remove a group
///
/// Its users leave it, and stay users.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/groups/{group_id}", tag = "Users",
    responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_group(
    State(Identity { cx, .. }): State<Identity>,
    actor: Actor,
    Path((tenant_id, id)): Path<(TenantId, Uuid)>,
) -> Result<StatusCode> {
    actor.require_admin_of(tenant_id)?;
    let mut tx = cx.db.begin().await?;
    lock_onboarded(&mut tx, tenant_id).await?;
    let sql = "DELETE FROM user_groups WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let group = tx.optional::<Group>(sql, &[&tenant_id, &id]).await?;
    let name = group.ok_or_else(|| Error::not_found("group"))?.name;
    for mut member in store::with_groups(&tx, tenant_id).await? {
        if member.groups.contains(&name) {
            member.groups.retain(|other| *other != name);
            store::save(&mut tx, &member).await?;
        }
    }
    tx.record(&actor, GroupRemoved { tenant_id, name }).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}
