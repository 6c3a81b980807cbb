//! The tokens by which a tenant's provider calls SCIM. They are stored as hashes.

pub mod store;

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
const USE_NOTED_EVERY: TimeDelta = TimeDelta::minutes(1);

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewScimToken {
    /// What it is for, such as `Okta`.
    pub name: Option<String>,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct ScimToken {
    pub id: Uuid,
    pub name: String,
    /// Only in the answer that creates it.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
    pub created_at: DateTime,
    /// To within a minute.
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

    /// The token is derived from its id, so that a repeated request can be given it again.
    pub async fn create_scim_token(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        new: NewScimToken,
        idempotency: &Idempotency,
    ) -> Result<ScimToken> {
        actor.require(Permission::ManageSecurity, tenant_id)?;
        let name = text::validate_name(text::non_blank(&new.name).unwrap_or("SCIM"));
        let name = name.map_err(|why| Error::invalid("name", why))?;
        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let fresh = Uuid::new_v4();
        let id = idempotency.claim(&self.cx, &mut tx, actor, fresh).await?.unwrap_or(fresh);
        let token = format!(
            "scim_{}",
            base64url(self.cx.data_key.fingerprint(&format!("SCIM token {id}"))?)
        );
        if id == fresh {
            store::insert(&mut tx, id, tenant_id, &name, &token).await?;
            quota::require_within_limit(&tx, "scim_tokens", tenant_id, MAX_PER_TENANT).await?;
            tx.record(actor, ScimTokenCreated { tenant_id, token_id: id, name }).await?;
        }
        let stored = store::find(&tx, tenant_id, &token).await?;
        let stored = stored.ok_or_else(|| Error::not_found("SCIM token"))?;
        tx.commit().await.map(|()| ScimToken { token: Some(token), ..stored })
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

    /// Who a bearer token stands for.
    pub async fn scim_client(&self, tenant: TenantId, token: &str) -> Result<Actor> {
        let (db, now) = (&self.cx.db, self.cx.now());
        let found = store::find(db, tenant, token).await?;
        let ScimToken { id, name, last_used_at, .. } = found
            .ok_or_else(|| Error::unauthenticated("This needs one of the tenant's SCIM tokens."))?;
        if last_used_at.is_none_or(|at| at + USE_NOTED_EVERY < now) {
            store::note_use(db, id).await?;
        }
        Ok(Actor::Scim { id, name, tenant })
    }
}
