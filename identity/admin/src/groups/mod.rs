//! The operations on a tenant's groups.

pub mod api;

use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, Permission, Result, TenantId, text};
use identity_records::events::GroupRemoved;
use identity_records::groups::Group;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::{groups, members};
use uuid::Uuid;

use crate::Admin;

impl Admin {
    pub async fn groups(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        paging: &Paging,
    ) -> Result<Page<Group>> {
        actor.require(Permission::ReadUsers, tenant_id)?;
        tenants::find(&self.cx.db, tenant_id).await?;
        groups::store::list(&self.cx.db, tenant_id, paging).await
    }

    /// Creates a group, or returns the existing group with this name.
    pub async fn create_group(
        &self,
        actor: &Actor,
        tenant_id: TenantId,
        name: &str,
        idempotency: &Idempotency,
    ) -> Result<Group> {
        actor.require(Permission::ManageUsers, tenant_id)?;
        let name = text::validate_name(name).map_err(|problem| Error::invalid("name", problem))?;

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        groups::ensure(&mut tx, actor, tenant_id, std::slice::from_ref(&name)).await?;
        let group = groups::store::get_by_name(&tx, tenant_id, &name).await?;
        idempotency.claim(&self.cx, &mut tx, actor, group.id).await?;
        tx.commit().await?;
        Ok(group)
    }

    /// Deletes a group, and removes it from the groups of each of its members.
    pub async fn remove_group(&self, actor: &Actor, tenant_id: TenantId, id: Uuid) -> Result<()> {
        actor.require(Permission::ManageUsers, tenant_id)?;

        let mut tx = self.cx.db.begin().await?;
        lock_onboarded_tenant(&mut tx, tenant_id).await?;
        let group = groups::store::delete(&mut tx, tenant_id, id).await?;
        let name = group.ok_or_else(|| Error::not_found("group"))?.name;
        for mut member in members::store::in_group(&tx, tenant_id, &name).await? {
            member.groups.retain(|other| *other != name);
            members::store::save(&mut tx, &member).await?;
        }
        tx.record(actor, GroupRemoved { tenant_id, name }).await?;
        tx.commit().await
    }
}
