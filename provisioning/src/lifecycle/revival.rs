//! Puts a retained copy (one that is out of use, but kept) back into use at an operator's request.

use foundation::outbox::Failure;
use foundation::{Actor, Error, ErrorCode, Permission, Result, TenantId};
use tenants::Status;

use super::operation;
use crate::events::ResourceRevived;
use crate::registry::store;
use crate::{Action, Provisioning, Resource, ResourceId, RetentionReason, Role};

impl Provisioning {
    /// Makes a retained copy its tenant's current resource.
    ///
    /// The copy that was current is closed to writes, and kept until an operator purges it. So a
    /// revival destroys nothing, and can be reversed.
    pub async fn revive(&self, actor: &Actor, id: ResourceId) -> Result<Resource> {
        actor.require_global(Permission::ManageResources)?;
        let chosen = self.require_row(id).await?;
        let tenant_id = require_revivable(&chosen)?;
        // Without its section in the config, the resource has no driver that could reopen it.
        self.definition(&chosen.name)?;

        let rows_before = store::of_tenant(&self.cx.db, tenant_id).await?;
        let replaced: Vec<_> =
            rows_before.iter().filter(|row| is_replaced_by(row, &chosen)).collect();
        if let Err(failure) = self.verify_copies(&chosen, &replaced).await {
            return Err(not_revivable(format!("It was not revived: {failure}.")));
        }

        let mut tx = self.cx.db.begin().await?;
        let tenant = tenants::lock(&mut tx, tenant_id).await?;
        let rows = store::of_tenant(&tx, tenant_id).await?;
        if !matches!(tenant.status, Status::Active | Status::Suspended) {
            return Err(not_revivable(format!("Its tenant is {}.", tenant.status)));
        }
        // The copies were verified without a lock, so the rows must not have changed since.
        let is_idle =
            |row: &Resource| !row.is_busy() && matches!(row.role, Role::Current | Role::Retained);
        if rows != rows_before || !rows.iter().all(is_idle) {
            let detail = "Work on its tenant's resources must end first.".to_owned();
            return Err(not_revivable(detail));
        }

        for row in replaced {
            let mut row = row.clone();
            self.close_and_retain(&mut tx, &mut row, RetentionReason::Disputed).await?;
        }

        let mut row =
            rows.into_iter().find(|row| row.id == id).ok_or(Error::not_found("resource"))?;
        require_revivable(&row)?;
        row.make_current();
        row.tier = Some(tenant.tier);
        operation::start(&mut tx, &mut row, Action::Reopen).await?;

        let event = ResourceRevived { tenant_id, resource_id: id, name: row.name.clone() };
        tx.record(actor, event).await?;
        tx.commit().await?;
        Ok(row)
    }

    /// Fails unless the chosen database exists, and all of the databases agree with the registry.
    async fn verify_copies(
        &self,
        chosen: &Resource,
        replaced: &[&Resource],
    ) -> Result<(), Failure> {
        if chosen.has_witness() && self.verify_witness(chosen).await?.is_none() {
            return Err(Failure::permanent("it no longer exists"));
        }
        for row in replaced.iter().filter(|row| row.has_witness()) {
            self.verify_witness(row).await.map_err(|failure| {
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

/// Whether reviving `chosen` replaces `row`.
///
/// It replaces the current copy. It also replaces a copy that is retained as `removed`, because a
/// later tier change would otherwise bring that copy back.
fn is_replaced_by(row: &Resource, chosen: &Resource) -> bool {
    let is_removed =
        row.retained_because == Some(RetentionReason::Removed) && !row.is_deprovisioning();
    row.name == chosen.name && row.id != chosen.id && (row.role == Role::Current || is_removed)
}

/// Checks that `row` can be revived, and returns its tenant.
fn require_revivable(row: &Resource) -> Result<TenantId> {
    let is_failed_revival =
        row.role == Role::Current && row.action == Action::Reopen && row.has_failed();
    if !(row.is_retained() || is_failed_revival) || !row.is_usable() {
        let detail = "Only a retained resource that is not being purged can be revived.";
        return Err(Error::with_code(ErrorCode::NotRetained, detail));
    }
    row.tenant_id.ok_or_else(|| not_revivable("The registry does not have its tenant.".to_owned()))
}

fn not_revivable(detail: String) -> Error {
    Error::with_code(ErrorCode::NotRevivable, detail)
}
