//! A rehearsal: every action twice on a throwaway tenant's resources, as after a crash.

use std::time::Duration;

use foundation::outbox::Failure;
use foundation::{Result, TenantId, text_enum};
use serde::Serialize;
use tenants::Placement;
use uuid::Uuid;

use crate::calls::{self, Called};
use crate::drivers::Report;
use crate::{Action, Definition, Provisioning, Resource, ResourceStatus, Role, store};

/// A rehearsal calls drivers outside of any operation, so all of its calls leave this one stamp.
pub const REHEARSAL_STAMP: Uuid = Uuid::nil();

text_enum! {
    Verdict {
        Passed = "passed",
        /// Allowed, but something goes unverified.
        Warning = "warning",
        Failed = "failed",
    }
}

#[derive(Serialize)]
pub struct Trial {
    pub resource: String,
    pub placement: Placement,
    pub action: Action,
    pub verdict: Verdict,
    pub detail: String,
}

struct Stage<'a> {
    provisioning: &'a Provisioning,
    tell: &'a (dyn Fn(Trial) + Sync),
}

impl Provisioning {
    /// Leaves in the registry only what it could not remove. No job may work on this tenant.
    pub async fn rehearse(
        &self,
        tenant: TenantId,
        tier_name: &str,
        tell: &(dyn Fn(Trial) + Sync),
    ) -> Result<(), Failure> {
        let tier = self.tiers.get(tier_name)?;
        self.apply_pools(&mut self.plan_missing_pools(tier).await?).await?;
        let stage = Stage { provisioning: self, tell };
        let mut rows: Vec<Resource> = Vec::new();
        for definition in self.definitions.iter() {
            let Some(&placement) = tier.resources.get(&definition.name) else { continue };
            let is_made =
                |name: &String| rows.iter().any(|row| row.name == *name && row.is_usable());
            if definition.config.depends_on.iter().all(is_made) {
                let mut row =
                    definition.row_for(tenant, tier_name, placement, Role::Current, self.cx.now());
                if stage.make(definition, &mut row).await? {
                    stage.move_elsewhere(definition, tenant, &mut row).await?;
                }
                rows.push(row);
            }
        }
        for row in rows.into_iter().rev() {
            stage.remove(row).await?;
        }
        Ok(())
    }
}

impl Stage<'_> {
    /// Gives whether the resource exists now.
    async fn make(&self, definition: &Definition, row: &mut Resource) -> Result<bool> {
        row.stamps.expect(REHEARSAL_STAMP);
        self.save(row, ResourceStatus::Provisioning).await?;
        if !self.twice(row, Action::Provision).await? {
            return Ok(false);
        }
        if !definition.follows_pool(row) {
            self.check(row, true).await?;
            self.twice(row, Action::Update).await?;
        }
        Ok(true)
    }

    /// Moves it to a placement of its own that another tier gives it, and gives that up again.
    async fn move_elsewhere(
        &self,
        of: &Definition,
        tenant: TenantId,
        row: &mut Resource,
    ) -> Result<()> {
        let tiers = self.provisioning.tiers.iter();
        let mut placements =
            tiers.filter_map(|(name, tier)| Some((name, *tier.resources.get(&of.name)?)));
        let has_pool =
            store::pool(&self.provisioning.cx.db, &of.name).await?.is_some_and(|p| p.is_usable());
        let other =
            placements.find(|(_, p)| *p != row.placement && (*p != Placement::Pool || has_pool));
        let Some((tier, placement)) = other else { return Ok(()) };
        let mut incoming = of.row_for(tenant, tier, placement, Role::Incoming, row.created_at);
        if self.make(of, &mut incoming).await? {
            self.twice(&mut incoming, Action::Move).await?;
            self.twice(row, Action::Restore).await?;
        }
        self.remove(incoming).await
    }

    async fn remove(&self, mut row: Resource) -> Result<()> {
        row.action = Action::Deprovision;
        if self.twice(&mut row, Action::Deprovision).await? && self.check(&row, false).await? {
            let mut tx = self.provisioning.cx.db.begin().await?;
            store::delete(&mut tx, row.id).await?;
            return tx.commit().await;
        }
        row.error = Some("a rehearsal could not remove it".to_owned());
        self.save(&mut row, ResourceStatus::Failed).await
    }

    /// The second run knows nothing of the first. Gives whether the first one worked.
    async fn twice(&self, row: &mut Resource, action: Action) -> Result<bool> {
        let first = match self.call(row, action).await? {
            Ok(report) => report,
            Err(failure) => {
                self.note(row, action, Verdict::Failed, format!("failed: {failure}"));
                return Ok(false);
            }
        };
        let second = self.call(row, action).await?;
        let (verdict, detail) = match &second {
            Err(failure) => {
                (Verdict::Failed, format!("not safe to repeat; the second run failed: {failure}"))
            }
            Ok(second) if second.outputs.is_some() && second.outputs != first.outputs => {
                let show = |report: &Report| serde_json::json!(report.outputs);
                let (first, second) = (show(&first), show(second));
                (
                    Verdict::Failed,
                    format!("not safe to repeat; its outputs were {first}, then {second}"),
                )
            }
            Ok(_) => (Verdict::Passed, "safe to repeat".to_owned()),
        };
        self.note(row, action, verdict, detail);
        if action != Action::Deprovision {
            for report in [first].into_iter().chain(second) {
                self.provisioning.take_report(row, report)?;
            }
            self.save(row, ResourceStatus::Ready).await?;
        }
        Ok(true)
    }

    /// Gives false if the answer is not `expected`.
    async fn check(&self, row: &Resource, expected: bool) -> Result<bool> {
        let (verdict, detail) =
            match (self.call(row, Action::Check).await?.map(|r| r.exists), expected) {
                (Err(failure), _) => (Verdict::Failed, format!("failed: {failure}")),
                (Ok(None), _) if row.is_share() => return Ok(true),
                (Ok(None), _) => (Verdict::Warning, "does not say whether it exists".to_owned()),
                (Ok(Some(true)), true) => (Verdict::Passed, "exists".to_owned()),
                (Ok(Some(false)), false) => (Verdict::Passed, "is gone".to_owned()),
                (Ok(Some(false)), true) => {
                    (Verdict::Failed, "does not exist after provision".to_owned())
                }
                (Ok(Some(true)), false) => (Verdict::Failed, "leaves something behind".to_owned()),
            };
        self.note(row, Action::Check, verdict, detail);
        Ok(verdict != Verdict::Failed)
    }

    async fn call(&self, row: &Resource, action: Action) -> Result<Result<Report, Failure>> {
        let id = Uuid::new_v4();
        loop {
            if let Called::Ended(outcome) = self.provisioning.call(row, action, id).await? {
                let mut tx = self.provisioning.cx.db.begin().await?;
                calls::close(&mut tx, row.id).await?;
                return tx.commit().await.map(|()| outcome);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn save(&self, row: &mut Resource, status: ResourceStatus) -> Result<()> {
        row.status = status;
        let mut tx = self.provisioning.cx.db.begin().await?;
        store::save(&mut tx, row).await?;
        tx.commit().await
    }

    fn note(&self, row: &Resource, action: Action, verdict: Verdict, detail: String) {
        if self.provisioning.definition(&row.name).is_ok_and(|of| !of.is_called_for(row, action)) {
            return;
        }
        (self.tell)(Trial {
            resource: row.name.clone(),
            placement: row.placement,
            action,
            verdict,
            detail,
        });
    }
}
