//! Places that the registry does not know, and that are no known tenant's live copy.

use foundation::outbox::Failure;
use foundation::{Actor, TenantId};
use tenants::{Status, Tenant};

use super::candidates::{self, Candidate};
use super::{Finding, FindingKind, Repairs};
use crate::drivers::WitnessState;
use crate::events::{OrphanRemoved, RegistryUpdated};
use crate::{Provisioning, Resource, RetentionReason, Role, store};

impl Provisioning {
    /// Reports an orphan of `tenant`, or of no known tenant, and retains it if asked to remove it.
    pub(super) async fn judge_orphan(
        &self,
        stray: Candidate,
        tenant: Option<&Tenant>,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let name = &stray.row.name;
        let holds_data = stray.seen.as_ref().is_some_and(|seen| seen.may_have_rows);
        let is_deleted = tenant.map(|tenant| tenant.status == Status::Deleted);
        let what = match is_deleted {
            Some(true) => "belongs to a deleted tenant",
            _ if holds_data => "may hold the only copy of some rows",
            _ => "is not in the registry",
        };
        // Rows that may still be wanted are destroyed only by an operator who names them. A live
        // copy of a deleted tenant is such a case: a stale registry may have done the deleting.
        let may_be_wanted = match is_deleted {
            Some(true) => stray.state() == Some(WitnessState::Live),
            Some(false) => true,
            None => false,
        };
        let (reason, fate) = if holds_data && may_be_wanted {
            (RetentionReason::Disputed, "is closed to writes, and kept until it is purged".into())
        } else {
            (RetentionReason::Orphaned, self.orphans_fate(name)?)
        };
        let when = if repairs.remove_orphans { "Its" } else { "With `--remove-orphans` its" };
        let detail = format!("{} {what}. {when} data of {name} {fate}", stray.location);
        let mut finding = Finding::about(FindingKind::Orphaned, &stray.row, detail);
        if repairs.remove_orphans {
            finding.repaired = self.retain_stray(stray, reason, &finding).await?;
        }
        Ok(finding)
    }

    fn orphans_fate(&self, name: &str) -> foundation::Result<String> {
        let keep = self.definition(name)?.config.keep_removed();
        Ok(match keep.0.is_zero() {
            true => "is destroyed at once".to_owned(),
            false => format!("is closed to writes, and destroyed after {keep}"),
        })
    }

    /// The places of a tenant that the registry does not have, as after a restore from before the
    /// tenant was made. Rows in a pool stay where they are: importing the tenant rejoins them.
    pub(super) async fn judge_unknown_tenant(
        &self,
        id: TenantId,
        mut strays: Vec<Candidate>,
        is_held: bool,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        for stray in &mut strays {
            stray.row.former_tenant_id = Some(id);
        }
        let winners =
            strays.iter().filter_map(|stray| candidates::winner(&strays, &stray.row.name));
        let live = winners.filter(|winner| winner.state() != Some(WitnessState::Removed));
        let live: Vec<_> = live.map(|winner| winner.row.id).collect();
        let mut findings = Vec::new();
        for stray in strays {
            let is_live = live.contains(&stray.row.id);
            if stray.row.is_share() {
                // Otherwise the id may just be one that the application gives its own rows.
                if is_live && (is_held || stray.state().is_some()) {
                    let detail = unknown_tenant(id, &stray);
                    findings.push(Finding::new(
                        FindingKind::Orphaned,
                        &stray.row.name,
                        Some(id),
                        detail,
                    ));
                }
            } else if is_live && !repairs.remove_orphans {
                findings.push(self.judge_unclaimed(id, stray, repairs).await?);
            } else {
                findings.push(self.judge_orphan(stray, None, repairs).await?);
            }
        }
        Ok(findings)
    }

    async fn judge_unclaimed(
        &self,
        id: TenantId,
        stray: Candidate,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let name = stray.row.name.clone();
        let is_kept = stray.agrees || repairs.updates_registry();
        let first = if is_kept { "" } else { " Run `tenantry reconcile --update-registry` first." };
        let detail = format!(
            "{}.{first} With `--remove-orphans` instead, this only copy of {name} {}",
            unknown_tenant(id, &stray),
            self.orphans_fate(&name)?
        );
        let mut finding = Finding::about(FindingKind::Orphaned, &stray.row, detail);
        finding.tenant_id = Some(id);
        if repairs.updates_registry() && !stray.agrees {
            self.retain_stray(stray, RetentionReason::Unclaimed, &finding).await?;
        }
        Ok(finding)
    }

    /// Gives false if the registry has come to know the place meanwhile.
    async fn retain_stray(
        &self,
        mut stray: Candidate,
        reason: RetentionReason,
        finding: &Finding,
    ) -> Result<bool, Failure> {
        self.take_over(&mut stray).await?;
        let mut row = stray.row;
        let mut tx = self.cx.db.begin().await?;
        let stored = store::lock_with_tenant(&mut tx, &row).await?;
        let mut is_taken = stored.is_some_and(|stored| stored.tenant_id.is_some());
        if let Some(tenant) = row.tenant_id.filter(|_| row.is_share()) {
            let rows = store::of_tenant(&tx, tenant).await?;
            is_taken |= rows.iter().any(|other| other.is_share() && other.name == row.name);
        }
        if is_taken {
            return Ok(false);
        }
        row.tier = None;
        self.close_and_retain(&mut tx, &mut row, reason).await?;
        let tenant_id = row.tenant_id;
        let name = row.name;
        let what = finding.detail.clone();
        if reason == RetentionReason::Unclaimed {
            tx.record(&Actor::System, RegistryUpdated { tenant_id, name, what }).await?;
        } else {
            tx.record(&Actor::System, OrphanRemoved { tenant_id, name, what }).await?;
        }
        tx.commit().await?;
        Ok(true)
    }

    /// A pool that the registry lacks is the real one, unless the registry has another.
    pub(super) async fn judge_stray_pool(
        &self,
        mut stray: Candidate,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let registered = store::pool(&self.cx.db, &stray.row.name).await?;
        let is_open = stray.seen.as_ref().is_some_and(|seen| seen.witness.is_none());
        if !is_open || registered.as_ref().is_some_and(Resource::is_usable) {
            return self.judge_orphan(stray, None, repairs).await;
        }
        let detail = format!("{} is its pool, which the registry does not know", stray.location);
        let mut finding = Finding::about(FindingKind::Diverged, &stray.row, detail);
        if !repairs.updates_registry() {
            finding.detail += ". Run `tenantry reconcile --update-registry` to take it into use";
            return Ok(finding);
        }
        self.take_over(&mut stray).await?;
        let mut pool = stray.row;
        pool.role = Role::Current;
        let mut tx = self.cx.db.begin().await?;
        match store::lock_pool(&mut tx, &pool.name).await? {
            Some(other) if other.is_usable() => return Ok(finding),
            // It is the pool that could not be made because this one exists.
            Some(other) => store::delete(&mut tx, other.id).await?,
            None => {}
        }
        pool.make_ready(tx.now());
        store::save(&mut tx, &pool).await?;
        let updated =
            RegistryUpdated { tenant_id: None, name: pool.name, what: finding.detail.clone() };
        tx.record(&Actor::System, updated).await?;
        tx.commit().await?;
        finding.repaired = true;
        Ok(finding)
    }
}

fn unknown_tenant(id: TenantId, stray: &Candidate) -> String {
    let witness = stray.seen.as_ref().and_then(|seen| seen.witness.as_ref());
    let known = witness.and_then(|witness| witness.tenant_slug.as_ref().zip(witness.tier.as_ref()));
    let known = known.map(|(slug, tier)| format!(" ({slug}, on the tier {tier})"));
    let location = if stray.row.is_share() { "the pool" } else { &stray.location };
    format!(
        "{location} holds the data of the tenant {id}{}, which the registry does not have. To get \
         it back, import a tenant with that id and its tier, using `tenantry tenant import`",
        known.unwrap_or_default()
    )
}
