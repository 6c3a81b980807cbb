//! Putting a retained copy back into use, when an operator knows it to be the right one.

use foundation::outbox::Failure;
use foundation::{Actor, Error, Result, TenantId};
use tenants::Status;

use crate::events::ResourceRevived;
use crate::{Action, Provisioning, Resource, ResourceId, RetentionReason, Role, operation, store};

impl Provisioning {
    /// Makes the copy its tenant's current resource. The one that was current is closed, and kept
    /// until it is purged, so this destroys nothing and can be reversed.
    pub async fn revive(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_system_admin()?;
        let chosen = self.existing(id).await?;
        let tenant_id = revivable(&chosen)?;
        self.definition(&chosen.name)?;
        let rows = store::of_tenant(&self.cx.db, tenant_id).await?;
        // A removed copy is the one that would come back with its tier, so it is replaced too.
        let is_replaced = |row: &&Resource| {
            let is_removed =
                row.retained_because == Some(RetentionReason::Removed) && !row.is_leaving();
            row.name == chosen.name && row.id != id && (row.role == Role::Current || is_removed)
        };
        let replaced: Vec<_> = rows.iter().filter(is_replaced).collect();
        let checked = self.require_all_known(&chosen, &replaced).await;
        checked.map_err(|failure| refusal(format!("It was not revived: {failure}.")))?;

        let mut tx = self.cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, tenant_id).await?;
        let is_idle =
            |row: &Resource| !row.is_busy() && matches!(row.role, Role::Current | Role::Retained);
        let now = store::of_tenant(&tx, tenant_id).await?;
        if !matches!(tenant.status, Status::Active | Status::Suspended) {
            return Err(refusal(format!("Its tenant is {}.", tenant.status)));
        } else if now != rows || !now.iter().all(is_idle) {
            return Err(refusal("Work on its tenant's resources must end first.".to_owned()));
        }
        for replaced in replaced {
            let mut replaced = replaced.clone();
            self.close_and_retain(&mut tx, &mut replaced, RetentionReason::Disputed).await?;
        }
        let mut row =
            now.into_iter().find(|row| row.id == id).ok_or(Error::not_found("resource"))?;
        revivable(&row)?;
        row.make_current();
        row.tier = Some(tenant.tier);
        operation::start(&mut tx, &mut row, Action::Reopen).await?;
        let name = row.name.clone();
        tx.record(actor, ResourceRevived { tenant_id, resource_id: id, name }).await?;
        tx.commit().await?;
        Ok(row)
    }

    /// The databases must agree with the registry, and the chosen one must exist.
    async fn require_all_known(
        &self,
        chosen: &Resource,
        replaced: &[&Resource],
    ) -> Result<(), Failure> {
        if chosen.has_witness() && self.verify(chosen).await?.is_none() {
            return Err(Failure::permanent("it no longer exists"));
        }
        for row in replaced.iter().filter(|row| row.has_witness()) {
            self.verify(row).await.map_err(|failure| {
                Failure::permanent(format!(
                    "the {} that it would replace could not be checked: {failure}; if that one is \
                     damaged, rename its file or database and try again",
                    row.placement
                ))
            })?;
        }
        Ok(())
    }
}

/// Gives the copy's tenant.
fn revivable(row: &Resource) -> Result<TenantId> {
    let is_half_revived =
        row.role == Role::Current && row.action == Action::Reopen && row.has_failed();
    if !(row.is_retained() || is_half_revived) || !row.is_usable() {
        let detail = "Only a retained resource that is not being purged can be revived.";
        return Err(Error::conflict("not_retained", detail));
    }
    row.tenant_id.ok_or_else(|| refusal("The registry does not have its tenant.".to_owned()))
}

fn refusal(detail: String) -> Error {
    Error::conflict("not_revivable", detail)
}
