//! Rehearsals: `tenantry rehearse` runs every action twice on a throwaway tenant's resources.
//!
//! A crash can make Tenantry repeat any action. A rehearsal shows whether the operator's
//! provisioners cope with that. It calls the drivers directly, without operations or jobs.

use std::time::Duration;

use foundation::outbox::Failure;
use foundation::{Result, TenantId, text_enum};
use serde::Serialize;
use tenants::Placement;
use uuid::Uuid;

use super::calls::{self, CallOutcome};
use crate::definition::ResourceDefinition;
use crate::drivers::Report;
use crate::registry::store;
use crate::{Action, Provisioning, Resource, ResourceStatus, Role};

/// A database normally records the id of the operation that last changed it, which is called its
/// stamp. A rehearsal has no operations, so all of its calls use this stamp.
pub const REHEARSAL_STAMP: Uuid = Uuid::nil();

/// How often a rehearsal checks whether a webhook provisioner has called back.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

text_enum! {
    Verdict {
        Passed = "passed",
        /// The provisioner's behaviour is allowed, but something could not be verified.
        Warning = "warning",
        Failed = "failed",
    }
}

/// The result of rehearsing one action on one resource.
#[derive(Serialize)]
pub struct RehearsalResult {
    pub resource: String,
    pub placement: Placement,
    pub action: Action,
    pub verdict: Verdict,
    pub detail: String,
}

/// What a `check` action should find.
#[derive(Clone, Copy)]
enum Expected {
    Exists,
    Gone,
}

/// How a driver's call ended.
type DriverResult = Result<Report, Failure>;

struct Rehearsal<'a> {
    provisioning: &'a Provisioning,
    on_result: &'a (dyn Fn(RehearsalResult) + Sync),
}

impl Provisioning {
    /// Creates, updates, moves and removes the resources of a tier for `tenant`, and passes each
    /// result to `on_result`.
    ///
    /// Afterwards the registry has only the rows that could not be removed. The caller must make
    /// sure that no job works on this tenant meanwhile.
    pub async fn rehearse(
        &self,
        tenant: TenantId,
        tier_name: &str,
        on_result: &(dyn Fn(RehearsalResult) + Sync),
    ) -> Result<(), Failure> {
        let tier = self.tiers.get(tier_name)?;
        let mut missing_pools = self.plan_missing_pools(tier).await?;
        self.apply_pools(&mut missing_pools).await?;

        let rehearsal = Rehearsal { provisioning: self, on_result };
        let mut rows: Vec<Resource> = Vec::new();
        for definition in self.definitions.iter() {
            let Some(&placement) = tier.resources.get(&definition.name) else { continue };
            let is_created =
                |name: &String| rows.iter().any(|row| row.name == *name && row.is_usable());
            if !definition.config.depends_on.iter().all(is_created) {
                continue;
            }

            let mut row =
                definition.new_row(tenant, tier_name, placement, Role::Current, self.cx.now());
            if rehearsal.create(definition, &mut row).await? {
                rehearsal.move_and_abort(definition, tenant, &mut row).await?;
            }
            rows.push(row);
        }

        for row in rows.into_iter().rev() {
            rehearsal.remove(row).await?;
        }
        Ok(())
    }
}

impl Rehearsal<'_> {
    /// Rehearses `provision`, `check` and `update`. Returns whether the resource was created.
    async fn create(&self, definition: &ResourceDefinition, row: &mut Resource) -> Result<bool> {
        row.stamps.expect(REHEARSAL_STAMP);
        self.save(row, ResourceStatus::Provisioning).await?;
        if !self.run_twice(row, Action::Provision).await? {
            return Ok(false);
        }
        if !definition.inherits_from_pool(row) {
            self.check(row, Expected::Exists).await?;
            self.run_twice(row, Action::Update).await?;
        }
        Ok(true)
    }

    /// Moves the resource to a placement that another tier gives it, and then aborts the move.
    /// Does nothing if no tier has another placement.
    async fn move_and_abort(
        &self,
        definition: &ResourceDefinition,
        tenant: TenantId,
        row: &mut Resource,
    ) -> Result<()> {
        let pool = store::pool(&self.provisioning.cx.db, &definition.name).await?;
        let has_pool = pool.is_some_and(|pool| pool.is_usable());
        let destination = self.provisioning.tiers.iter().find_map(|(tier_name, tier)| {
            let placement = *tier.resources.get(&definition.name)?;
            let is_available = placement != Placement::Pool || has_pool;
            (placement != row.placement && is_available).then_some((tier_name, placement))
        });
        let Some((tier, placement)) = destination else { return Ok(()) };

        let mut incoming =
            definition.new_row(tenant, tier, placement, Role::Incoming, row.created_at);
        if self.create(definition, &mut incoming).await? {
            self.run_twice(&mut incoming, Action::Move).await?;
            self.run_twice(row, Action::Restore).await?;
        }
        self.remove(incoming).await
    }

    /// Rehearses `deprovision` and `check`. The row is deleted only if both pass.
    async fn remove(&self, mut row: Resource) -> Result<()> {
        row.action = Action::Deprovision;
        let is_removed = self.run_twice(&mut row, Action::Deprovision).await?
            && self.check(&row, Expected::Gone).await?;
        if is_removed {
            let mut tx = self.provisioning.cx.db.begin().await?;
            store::delete(&mut tx, row.id).await?;
            return tx.commit().await;
        }
        row.error = Some("a rehearsal could not remove it".to_owned());
        self.save(&mut row, ResourceStatus::Failed).await
    }

    /// Runs `action` twice, and returns whether the first run succeeded.
    ///
    /// As after a crash, the second run does not receive the outputs of the first.
    async fn run_twice(&self, row: &mut Resource, action: Action) -> Result<bool> {
        let first = match self.call_and_wait(row, action).await? {
            Ok(report) => report,
            Err(failure) => {
                self.report(row, action, Verdict::Failed, format!("failed: {failure}"));
                return Ok(false);
            }
        };

        let second = self.call_and_wait(row, action).await?;
        match &second {
            Err(failure) => {
                let detail = format!("not safe to repeat; the second run failed: {failure}");
                self.report(row, action, Verdict::Failed, detail);
            }
            Ok(second) if second.outputs.is_some() && second.outputs != first.outputs => {
                let before = serde_json::json!(first.outputs);
                let after = serde_json::json!(second.outputs);
                let detail = format!("not safe to repeat; its outputs were {before}, then {after}");
                self.report(row, action, Verdict::Failed, detail);
            }
            Ok(_) => self.report(row, action, Verdict::Passed, "safe to repeat".to_owned()),
        }

        if action != Action::Deprovision {
            self.provisioning.apply_report(row, first)?;
            if let Ok(second) = second {
                self.provisioning.apply_report(row, second)?;
            }
            self.save(row, ResourceStatus::Ready).await?;
        }
        Ok(true)
    }

    /// Asks the driver whether the resource exists. Returns false if the call fails, or if the
    /// answer contradicts `expected`.
    async fn check(&self, row: &Resource, expected: Expected) -> Result<bool> {
        let exists = match self.call_and_wait(row, Action::Check).await? {
            Ok(report) => report.exists,
            Err(failure) => {
                self.report(row, Action::Check, Verdict::Failed, format!("failed: {failure}"));
                return Ok(false);
            }
        };

        let (verdict, detail) = match (exists, expected) {
            (None, _) if row.is_pool_share() => return Ok(true),
            (None, _) => (Verdict::Warning, "does not say whether it exists"),
            (Some(true), Expected::Exists) => (Verdict::Passed, "exists"),
            (Some(false), Expected::Gone) => (Verdict::Passed, "is gone"),
            (Some(false), Expected::Exists) => (Verdict::Failed, "does not exist after provision"),
            (Some(true), Expected::Gone) => (Verdict::Failed, "leaves something behind"),
        };
        self.report(row, Action::Check, verdict, detail.to_owned());
        Ok(verdict != Verdict::Failed)
    }

    /// Calls the driver, and waits until the call has ended.
    ///
    /// A driver's failure is a result to report. An error of our own database ends the rehearsal.
    async fn call_and_wait(&self, row: &Resource, action: Action) -> Result<DriverResult> {
        let call_id = Uuid::new_v4();
        let result = loop {
            match self.provisioning.call_driver(row, action, call_id).await? {
                CallOutcome::Succeeded(report) => break Ok(report),
                CallOutcome::Failed(failure) => break Err(failure),
                CallOutcome::Pending(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        };

        let mut tx = self.provisioning.cx.db.begin().await?;
        calls::close(&mut tx, row.id).await?;
        tx.commit().await?;
        Ok(result)
    }

    async fn save(&self, row: &mut Resource, status: ResourceStatus) -> Result<()> {
        row.status = status;
        let mut tx = self.provisioning.cx.db.begin().await?;
        store::save(&mut tx, row).await?;
        tx.commit().await
    }

    /// Passes a result to the caller, unless the driver was not called for this action.
    fn report(&self, row: &Resource, action: Action, verdict: Verdict, detail: String) {
        if let Ok(definition) = self.provisioning.definition(&row.name)
            && !definition.needs_driver_call(row, action)
        {
            return;
        }
        (self.on_result)(RehearsalResult {
            resource: row.name.clone(),
            placement: row.placement,
            action,
            verdict,
            detail,
        });
    }
}
