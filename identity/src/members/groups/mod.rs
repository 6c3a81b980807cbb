//! A tenant's groups. Naming one in a user's `groups` makes it too.

pub mod api;
mod store;

use std::collections::HashMap;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, DateTime, Error, Result, TenantId, text};
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::lock_onboarded;
use crate::events::{GroupCreated, GroupRemoved};
use crate::{Identity, quota};

const MAX_PER_TENANT: i64 = 10_000;

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Group {
    pub id: Uuid,
    pub name: String,
    /// What the tenant's provider calls it in SCIM.
    pub external_id: Option<String>,
    pub created_at: DateTime,
    #[serde(skip)]
    pub(crate) updated_at: Option<DateTime>,
}

/// Makes the groups that are missing. The caller holds the tenant's lock.
pub async fn ensure(
    tx: &mut Tx,
    actor: &Actor,
    tenant_id: TenantId,
    names: &[String],
) -> Result<()> {
    for name in names {
        if store::insert(tx, tenant_id, name).await? {
            quota::require(tx, "user_groups", tenant_id, MAX_PER_TENANT).await?;
            tx.record(actor, GroupCreated { tenant_id, name: name.clone() }).await?;
        }
    }
    Ok(())
}

/// The tenant's group names by their lower case, since providers match groups in any case.
pub struct Spellings(HashMap<String, String>);

impl Spellings {
    pub async fn of(tx: &Tx, tenant: TenantId) -> Result<Self> {
        let names = store::names(tx, tenant).await?.into_iter();
        Ok(Self(names.map(|name| (name.to_lowercase(), name)).collect()))
    }

    /// Each name as it was first spelt.
    pub fn unify(&mut self, names: &[String]) -> Vec<String> {
        let mut unified = Vec::new();
        for name in names {
            let first = self.0.entry(name.to_lowercase()).or_insert_with(|| name.clone());
            unified.extend((!unified.contains(first)).then(|| first.clone()));
        }
        unified
    }
}

impl Identity {
    pub async fn groups(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        paging: &Paging,
    ) -> Result<Page<Group>> {
        actor.require_admin_of(tenant_id)?;
        tenants::find(&self.cx.db, tenant_id).await?;
        store::list(&self.cx.db, tenant_id, paging).await
    }

    pub async fn create_group(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        name: &str,
        idempotency: &Idempotency,
    ) -> Result<Group> {
        actor.require_admin_of(tenant_id)?;
        let name = text::name(name).map_err(|why| Error::invalid("name", why))?;
        let mut tx = self.cx.db.begin().await?;
        lock_onboarded(&mut tx, tenant_id).await?;
        ensure(&mut tx, actor, tenant_id, std::slice::from_ref(&name)).await?;
        let group = store::named(&tx, tenant_id, &name).await?;
        idempotency.claim(&self.cx, &mut tx, actor, group.id).await?;
        tx.commit().await.map(|()| group)
    }

    pub async fn remove_group(&self, actor: &Actor, tenant_id: TenantId, id: Uuid) -> Result<()> {
        actor.require_admin_of(tenant_id)?;
        let mut tx = self.cx.db.begin().await?;
        lock_onboarded(&mut tx, tenant_id).await?;
        let group = store::delete(&mut tx, tenant_id, id).await?;
        let name = group.ok_or_else(|| Error::not_found("group"))?.name;
        for mut member in super::store::in_group(&tx, tenant_id, &name).await? {
            member.groups.retain(|other| *other != name);
            super::store::save(&mut tx, &member).await?;
        }
        tx.record(actor, GroupRemoved { tenant_id, name }).await?;
        tx.commit().await
    }
}
