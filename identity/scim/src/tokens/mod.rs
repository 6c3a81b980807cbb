//! The bearer tokens with which a tenant's identity provider calls SCIM. Only their hashes are
//! stored.

mod store;

use chrono::TimeDelta;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::base64url;
use foundation::{Actor, DateTime, Error, Permission, Result, TenantId, text};
use identity_records::events::{ScimTokenCreated, ScimTokenRevoked};
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::quota;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Scim;

const MAX_PER_TENANT: i64 = 20;
/// A token's `last_used_at` is updated at most this often, to avoid a write for each request.
const LAST_USED_PRECISION: TimeDelta = TimeDelta::minutes(1);

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewScimToken {
    /// What the token is for, such as `Okta`.
    pub name: Option<String>,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct ScimToken {
    pub id: Uuid,
    pub name: String,
    /// The secret. It is returned only when the token is created.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    pub created_at: DateTime,
    /// When the token was last used, to within a minute.
    pub last_used_at: Option<DateTime>,
}

impl Scim {
    pub async fn scim_tokens(
        &self,
        actor: &Actor,
        tenant: TenantId,
        paging: &Paging,
    ) -> Result<Page<ScimToken>> {
        actor.require(Permission::ReadSecurity, tenant)?;
        tenants::find(&self.cx.db, tenant).await?;
        store::list(&self.cx.db, tenant, paging).await
    }

    /// Creates a token. The secret is derived from the token's id and the data key, so a retry with
    /// the same idempotency key can return the same secret.
    pub async fn create_scim_token(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        new: NewScimToken,
        idempotency: &Idempotency,
    ) -> Result<ScimToken> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        let name = text::validate_name(text::non_blank(&new.name).unwrap_or("SCIM"));
        let name = name.map_err(|problem| Error::invalid("name", problem))?;

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let new_id = Uuid::new_v4();
        let id = idempotency.claim(&self.cx, &mut tx, actor, new_id).await?.unwrap_or(new_id);
        let secret = self.cx.data_key.fingerprint(&format!("SCIM token {id}"))?;
        let token = format!("scim_{}", base64url(secret));
        if id == new_id {
            store::insert(&mut tx, id, tenant_id, &name, &token).await?;
            quota::require_within_limit(&tx, "scim_tokens", tenant_id, MAX_PER_TENANT).await?;
            tx.record(actor, ScimTokenCreated { tenant_id, token_id: id, name }).await?;
        }
        let stored = store::find(&tx, tenant_id, &token).await?;
        let stored = stored.ok_or_else(|| Error::not_found("SCIM token"))?;
        tx.commit().await?;
        Ok(ScimToken { token: Some(token), ..stored })
    }

    pub async fn revoke_scim_token(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        token_id: Uuid,
    ) -> Result<()> {
        actor.require(Permission::ManageSecurity, tenant_id)?;

        let mut tx = self.cx.db.begin().await?;
        let revoked = store::delete(&mut tx, tenant_id, token_id).await?;
        let name = revoked.ok_or_else(|| Error::not_found("SCIM token"))?.name;
        tx.record(actor, ScimTokenRevoked { tenant_id, token_id, name }).await?;
        tx.commit().await
    }

    /// Returns the actor for one of the tenant's SCIM tokens, and records that the token was used.
    pub(crate) async fn authenticate(&self, tenant: TenantId, token: &str) -> Result<Actor> {
        let db = &self.cx.db;
        let now = self.cx.now();
        let found = store::find(db, tenant, token).await?;
        let ScimToken { id, name, last_used_at, .. } = found
            .ok_or_else(|| Error::unauthenticated("This needs one of the tenant's SCIM tokens."))?;
        if last_used_at.is_none_or(|at| at + LAST_USED_PRECISION < now) {
            store::update_last_used(db, id).await?;
        }
        Ok(Actor::Scim { id, name, tenant })
    }
}
