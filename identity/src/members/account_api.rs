//! The API routes that reach through a user to their account.

use axum::extract::State;
use axum::http::StatusCode;
use foundation::db::Tx;
use foundation::http::Path;
use foundation::{AccountId, Actor, Error, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::accounts::{self, Account};
use crate::{Identity, factors, oauth, recovery, sign_in};

pub fn routes() -> OpenApiRouter<Identity> {
    OpenApiRouter::new().routes(routes!(unlock_user)).routes(routes!(remove_second_factors))
}

/// A shared account opens other tenants too, so it is not a tenant admin's to control.
async fn control(tx: &mut Tx, actor: &Actor, tenant: TenantId, id: AccountId) -> Result<Account> {
    actor.require_admin_of(tenant)?;
    let is_member = super::store::find(tx, tenant, id).await?.is_some();
    let account = accounts::store::lock(tx, id).await?.filter(|_| is_member);
    let account = account.ok_or_else(|| Error::not_found("user"))?;
    if account.is_shared() && actor.require_system_admin().is_err() {
        return Err(Error::forbidden(
            "The account is shared with other tenants. Ask a system admin.",
        ));
    }
    Ok(account)
}

/// Unlock a user's account
///
/// A tenant's admin may do so only in the tenant's own directory.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/users/{user_id}/unlock", tag = "Users",
    responses((status = NO_CONTENT, description = "Unlocked")))]
async fn unlock_user(
    State(identity): State<Identity>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<StatusCode> {
    let mut tx = identity.cx.db.begin().await?;
    let account = control(&mut tx, &actor, tenant_id, user_id).await?;
    recovery::unlock::unlock(&mut tx, &actor, account, Some(tenant_id)).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}

/// Remove a user's second factors
///
/// For someone who has lost them. It signs them out everywhere. A tenant's admin may do so only in
/// the tenant's own directory.
#[utoipa::path(delete, path = "/api/v1/tenants/{tenant_id}/users/{user_id}/second-factors",
    tag = "Users", responses((status = NO_CONTENT, description = "Removed")))]
async fn remove_second_factors(
    State(identity): State<Identity>,
    actor: Actor,
    Path((tenant_id, user_id)): Path<(TenantId, AccountId)>,
) -> Result<StatusCode> {
    let mut tx = identity.cx.db.begin().await?;
    let mut account = control(&mut tx, &actor, tenant_id, user_id).await?;
    factors::remove_all(&mut tx, &actor, &mut account).await?;
    sign_in::store::delete_all(&mut tx, user_id, None).await?;
    oauth::grants::end_all(&mut tx, user_id).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}
