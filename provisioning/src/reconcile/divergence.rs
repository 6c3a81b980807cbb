//! Bringing the registry forward to what a tenant's databases say. It destroys nothing.

use std::collections::BTreeSet;

use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::{Actor, Result, hold};
use tenants::{Status, Tenant};

use super::candidates::{self, Candidate, Claim};
use super::{Finding, FindingKind, Repairs};
use crate::drivers::WitnessState;
use crate::events::RegistryUpdated;
use crate::{
    Action, Provisioning, Resource, ResourceStatus, RetentionReason, Role, operation, retention,
    store,
};

const ADVICE: &str = "Work on it has stopped. Run `tenantry reconcile --update-registry` to bring \
                      the registry forward; that destroys nothing";

/// What becomes of one place.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// The tenant uses it.
    Current,
    Retained(RetentionReason),
    /// It holds nothing, and leaves the registry or stays out of it.
    Forgotten,
    /// It holds nothing, but is the only place that the tenant has for the resource.
    Missing,
}

impl Provisioning {
    /// Reports what contradicts the registry, and mends it if asked to.
    pub(super) async fn judge_divergence(
        &self,
        tenant: &Tenant,
        rows: &[Resource],
        all: Vec<Candidate>,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        let recorded = candidates::recorded_tier(&all).filter(|tier| self.tiers.get(tier).is_ok());
        let tier = recorded.unwrap_or(&tenant.tier).to_owned();
        let outcomes: Vec<_> =
            all.iter().map(|one| self.outcome(one, &all, tenant, &tier)).collect();
        let mut findings = describe(tenant, &all, &outcomes);
        // A move that is running would go on behind our back. While there is a hold, none runs.
        let is_moving = rows.iter().any(|row| row.is_busy() && row.action == Action::Move);
        let can_update = !is_moving || hold::is_active(&self.cx.db).await?;
        let is_repaired = repairs.updates_registry()
            && can_update
            && self.catch_up(tenant, rows, &tier, all.into_iter().zip(outcomes), &findings).await?;
        for finding in &mut findings {
            finding.repaired = is_repaired;
            if !is_repaired {
                finding.detail += &format!(". {ADVICE}");
            }
        }
        Ok(findings)
    }

    fn outcome(
        &self,
        candidate: &Candidate,
        all: &[Candidate],
        tenant: &Tenant,
        tier: &str,
    ) -> Outcome {
        let row = &candidate.row;
        let tier_has_it = self.tiers.get(tier).is_ok_and(|t| t.resources.contains_key(&row.name));
        let winner = candidates::winner(all, &row.name);
        if candidate.is_absent() {
            let is_only_place = candidate.is_current() && winner.is_none() && tier_has_it;
            // An instance that an onboarding has yet to make is absent too.
            return if is_only_place { Outcome::Missing } else { Outcome::Forgotten };
        }
        if winner.is_none_or(|winner| winner.row.id != row.id) {
            return Outcome::Retained(candidate.reason_as_loser(winner.and_then(Candidate::claim)));
        }
        let is_recorded = matches!(candidate.claim(), Some(Claim::Recorded { .. }));
        if tenant.status == Status::Deleted {
            Outcome::Retained(RetentionReason::Disputed)
        } else if candidate.state() == Some(WitnessState::Removed) {
            Outcome::Retained(RetentionReason::Removed)
        } else if is_recorded || tier_has_it || candidate.is_current() {
            Outcome::Current
        } else {
            Outcome::Retained(RetentionReason::Disputed)
        }
    }

    /// Gives false if the tenant's rows have changed since they were compared.
    async fn catch_up(
        &self,
        before: &Tenant,
        rows: &[Resource],
        tier: &str,
        places: impl Iterator<Item = (Candidate, Outcome)>,
        findings: &[Finding],
    ) -> Result<bool, Failure> {
        let mut places: Vec<_> = places.collect();
        for (candidate, _) in places.iter_mut().filter(|(candidate, _)| !candidate.is_absent()) {
            self.take_over(candidate).await?;
        }
        // The registry has room for one row in use for each placement, so those come last.
        places.sort_by_key(|(_, outcome)| matches!(outcome, Outcome::Current | Outcome::Missing));

        let mut tx = self.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, before.id).await?;
        let now = store::of_tenant(&tx, tenant.id).await?;
        if tenant.status != before.status || !super::same_history(rows, &now) {
            return Ok(false);
        }
        for (candidate, outcome) in places {
            self.settle(&mut tx, candidate, outcome, tier).await?;
        }
        let has_switched = tier != tenant.tier;
        settle_unwitnessed(&mut tx, &now, tier, has_switched).await?;
        if let Some(auditor) = self.auditor.as_ref().filter(|_| tenant.status != Status::Deleted) {
            auditor.catch_up(&mut tx, &mut tenant, tier).await?;
        }
        for finding in findings {
            let name = finding.subject.clone();
            let what = finding.detail.clone();
            let updated = RegistryUpdated { tenant_id: Some(tenant.id), name, what };
            tx.record(&Actor::System, updated).await?;
        }
        tx.commit().await?;
        Ok(true)
    }

    /// Makes the candidate's row describe what was seen. An instance with an unknown history may
    /// have been given another password, so it gets the registry's, or else a new one.
    pub(super) async fn take_over(&self, candidate: &mut Candidate) -> Result<(), Failure> {
        let Some(seen) = &candidate.seen else { return Ok(()) };
        let row = &mut candidate.row;
        if (!candidate.agrees || row.version.is_none()) && !row.is_share() {
            let report = self.database_of(row)?.take_over(&self.instance(row).await?).await?;
            self.take_report(row, report)?;
        }
        row.version = Some(seen.version.clone());
        row.stamps.adopt(seen.stamp());
        Ok(())
    }

    async fn settle(
        &self,
        tx: &mut Tx,
        candidate: Candidate,
        outcome: Outcome,
        tier: &str,
    ) -> Result<()> {
        let is_open = candidate.seen.as_ref().is_some_and(|seen| !seen.is_blocked);
        let is_unchanged = candidate.agrees && !candidate.row.is_leaving();
        let was_current = candidate.is_current();
        let mut row = candidate.row;
        match outcome {
            Outcome::Forgotten => store::delete(tx, row.id).await,
            Outcome::Missing => {
                if let Some(seen) = &candidate.seen {
                    row.stamps.adopt(seen.stamp());
                }
                if row.is_leaving() {
                    row.make_ready(tx.now());
                }
                row.tier = Some(tier.to_owned());
                store::save(tx, &row).await
            }
            Outcome::Current => {
                row.make_current();
                row.tier = Some(tier.to_owned());
                if is_unchanged && was_current && is_open && row.status != ResourceStatus::Pending {
                    return store::save(tx, &row).await;
                }
                operation::start(tx, &mut row, Action::Restore).await
            }
            Outcome::Retained(reason) => {
                if is_unchanged && row.is_retained() && row.retained_because == Some(reason) {
                    return store::save(tx, &row).await;
                }
                self.close_and_retain(tx, &mut row, reason).await
            }
        }
    }

    /// A rollout leaves no stamp, so an instance may be at another version and still agree.
    pub(super) async fn update_version(&self, candidate: &Candidate) -> Result<()> {
        let Some(seen) = candidate.seen.as_ref().filter(|_| !candidate.row.is_share()) else {
            return Ok(());
        };
        let is_ready = candidate.row.status == ResourceStatus::Ready;
        if !is_ready || candidate.row.version.as_ref() == Some(&seen.version) {
            return Ok(());
        }
        let mut tx = self.cx.db.begin().await?;
        let locked = store::lock_with_tenant(&mut tx, &candidate.row).await?;
        if let Some(mut row) = locked.filter(|row| *row == candidate.row) {
            row.version = Some(seen.version.clone());
            store::save(&mut tx, &row).await?;
        }
        tx.commit().await
    }

    /// A share in use whose rows were erased: the tenant was offboarded after the backup.
    pub(super) async fn judge_erased_share(
        &self,
        tenant: &Tenant,
        share: Candidate,
        repairs: Repairs,
    ) -> Result<Option<Finding>> {
        if share.row.is_busy() || share.row.is_leaving() {
            return Ok(None);
        }
        let detail = format!(
            "{}. If the tenant was offboarded after the backup, run `tenantry tenant offboard {}` \
             again, which destroys all that is left of it. Otherwise `--recreate-missing` opens \
             the share again, empty",
            share.testimony(),
            tenant.slug
        );
        let mut finding = Finding::about(FindingKind::Missing, &share.row, detail);
        if repairs.recreate_missing {
            let mut tx = self.cx.db.begin().await?;
            finding.repaired = super::inspect::recreate(&mut tx, &share.row).await?;
            tx.commit().await?;
        }
        Ok(Some(finding))
    }
}

/// Settles the resources that cannot speak for themselves: scripts' and adopted ones. An incoming
/// one goes into use only if the databases show that its tier change has reached the switch.
async fn settle_unwitnessed(
    tx: &mut Tx,
    rows: &[Resource],
    tier: &str,
    has_switched: bool,
) -> Result<()> {
    let goes_into_use = |row: &Resource| {
        let is_for_tier = has_switched && row.tier.as_deref() == Some(tier);
        let is_source =
            rows.iter().any(|new| new.source_among(rows).is_some_and(|s| s.id == row.id));
        row.role == Role::Incoming && is_for_tier && row.is_usable() && !is_source
    };
    for row in rows.iter().filter(|row| !row.has_witness() && row.is_retained()) {
        // It may have been brought back since the backup, so its time no longer counts.
        let mut row = Resource { remove_at: None, ..row.clone() };
        row.retained_because.get_or_insert(RetentionReason::Disputed);
        row.make_ready(tx.now());
        store::save(tx, &row).await?;
    }
    for row in rows.iter().filter(|row| !row.has_witness() && !row.is_retained()) {
        let is_replaced = rows.iter().any(|new| new.name == row.name && goes_into_use(new));
        let stays = goes_into_use(row) || (row.role == Role::Current && !is_replaced);
        let mut row = row.clone();
        if row.is_gone() || (!stays && row.status == ResourceStatus::Pending) {
            store::delete(tx, row.id).await?;
        } else if stays {
            if row.is_leaving() || row.role != Role::Current {
                row.make_ready(tx.now());
            }
            row.make_current();
            row.tier = Some(tier.to_owned());
            store::save(tx, &row).await?;
        } else {
            row.make_ready(tx.now());
            row.retained_because = Some(RetentionReason::Disputed);
            row.remove_at = None;
            retention::retain(tx, &mut row).await?;
        }
    }
    Ok(())
}

/// One finding for each resource that has a contradiction.
fn describe(tenant: &Tenant, all: &[Candidate], outcomes: &[Outcome]) -> Vec<Finding> {
    let contradicts = |candidate: &&Candidate| candidate.contradicts_registry(all);
    let names: BTreeSet<_> = all.iter().filter(contradicts).map(|one| &one.row.name).collect();
    let mut findings = Vec::new();
    for name in names {
        let places = all.iter().zip(outcomes).filter(|(one, _)| one.row.name == *name);
        let mut clauses = Vec::new();
        for (candidate, outcome) in places {
            let verdict = match outcome {
                Outcome::Current => ", and is the copy to use",
                Outcome::Retained(_) => ", and is to be retained",
                Outcome::Forgotten | Outcome::Missing => "",
            };
            clauses.push(candidate.testimony() + verdict);
        }
        let mut detail = clauses.join("; ");
        if tenant.status == Status::Offboarding {
            detail += ". So the offboarding in the registry was cancelled after the backup";
        }
        let winner = candidates::winner(all, name);
        if winner.is_some_and(|one| !one.is_registered && one.state().is_none()) {
            detail += &format!(
                ". That copy does not record its tier, so the tenant stays on {}; if it changed \
                 tier after the backup, run `tenantry tenant set-tier` with that tier afterwards",
                tenant.tier
            );
        }
        if winner.is_some_and(|one| !one.agrees && one.state() == Some(WitnessState::Offboarding)) {
            detail += &format!(
                ". The tenant stays active; if it is still to be deleted with all of its data, run \
                 `tenantry tenant offboard {}` again afterwards",
                tenant.slug
            );
        }
        findings.push(Finding::new(FindingKind::Diverged, name, Some(tenant.id), detail));
    }
    findings
}
