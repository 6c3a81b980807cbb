//! Reports a tenant whose databases contradict the registry, and updates the registry to match.
//!
//! `candidates` picks the live copy of each resource from the copies' witness records, in which
//! each database says what last happened to it. This module applies that choice. The live copy
//! becomes current, and every other copy is retained: closed to writes, and kept with its data.

use std::collections::BTreeSet;

use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::{Actor, Result, hold};
use tenants::{Status, Tenant};

use super::candidates::{self, Candidate, Claim};
use super::{Finding, FindingKind, Repairs};
use crate::drivers::WitnessState;
use crate::events::RegistryUpdated;
use crate::lifecycle::{operation, retention};
use crate::registry::store;
use crate::{Action, Provisioning, Resource, ResourceStatus, RetentionReason, Role};

const ADVICE: &str = "Work on it has stopped. Run `tenantry reconcile --update-registry` to bring \
                      the registry forward; that destroys nothing";

/// What the registry should say about one candidate.
#[derive(Clone, Copy, PartialEq)]
enum Resolution {
    /// The tenant uses it.
    Current,
    Retained(RetentionReason),
    /// It holds nothing, so the registry should have no row for it.
    Forgotten,
    /// It holds nothing, but the tenant's tier needs the resource and there is no other copy. Its
    /// row stays, so that it is reported as missing.
    Missing,
}

impl Provisioning {
    /// Returns a finding for each resource that contradicts the registry. Updates the registry if
    /// `repairs` asks for that.
    ///
    /// `rows` are the tenant's registry rows as they were before `all` its candidates were read.
    pub(super) async fn reconcile_diverged_tenant(
        &self,
        tenant: &Tenant,
        rows: &[Resource],
        all: Vec<Candidate>,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        let recorded = candidates::recorded_tier(&all).filter(|tier| self.tiers.get(tier).is_ok());
        let tier = recorded.unwrap_or(&tenant.tier).to_owned();
        let resolutions: Vec<_> =
            all.iter().map(|candidate| self.resolve(candidate, &all, tenant, &tier)).collect();
        let mut findings = describe_divergence(tenant, &all, &resolutions);

        // A running move would go on changing the databases while the registry is updated. No move
        // runs while a restored installation is on hold.
        let is_moving = rows.iter().any(|row| row.is_busy() && row.action == Action::Move);
        let can_update = !is_moving || hold::is_active(&self.cx.db).await?;

        let mut is_repaired = false;
        if repairs.updates_registry() && can_update {
            let resolved = all.into_iter().zip(resolutions).collect();
            is_repaired = self.update_registry(tenant, rows, &tier, resolved, &findings).await?;
        }
        for finding in &mut findings {
            finding.repaired = is_repaired;
            if !is_repaired {
                finding.detail += &format!(". {ADVICE}");
            }
        }
        Ok(findings)
    }

    fn resolve(
        &self,
        candidate: &Candidate,
        all: &[Candidate],
        tenant: &Tenant,
        tier: &str,
    ) -> Resolution {
        let row = &candidate.row;
        let is_in_tier =
            self.tiers.get(tier).is_ok_and(|tier| tier.resources.contains_key(&row.name));
        let live_copy = candidates::live_copy(all, &row.name);

        // An instance that an onboarding has not created yet also counts as absent.
        if candidate.is_absent() {
            let is_only_copy = candidate.is_current() && live_copy.is_none() && is_in_tier;
            return if is_only_copy { Resolution::Missing } else { Resolution::Forgotten };
        }

        let is_live_copy = live_copy.is_some_and(|live_copy| live_copy.row.id == row.id);
        if !is_live_copy {
            let live_copy_claim = live_copy.and_then(Candidate::claim);
            return Resolution::Retained(candidate.retention_reason(live_copy_claim));
        }

        let is_recorded = matches!(candidate.claim(), Some(Claim::Recorded { .. }));
        if tenant.status == Status::Deleted {
            Resolution::Retained(RetentionReason::Disputed)
        } else if candidate.state() == Some(WitnessState::Removed) {
            Resolution::Retained(RetentionReason::Removed)
        } else if is_recorded || is_in_tier || candidate.is_current() {
            Resolution::Current
        } else {
            Resolution::Retained(RetentionReason::Disputed)
        }
    }

    /// Applies all of the resolutions in one transaction.
    ///
    /// Returns false, and leaves the registry as it is, if the tenant's status or rows have changed
    /// since they were compared.
    async fn update_registry(
        &self,
        tenant_before: &Tenant,
        rows_before: &[Resource],
        tier: &str,
        mut resolved: Vec<(Candidate, Resolution)>,
        findings: &[Finding],
    ) -> Result<bool, Failure> {
        for (candidate, _) in &mut resolved {
            if !candidate.is_absent() {
                self.adopt_observed_state(candidate).await?;
            }
        }
        // A unique index allows one row in use for each placement. So the rows that go out of use
        // are saved first.
        resolved.sort_by_key(|(_, resolution)| {
            matches!(resolution, Resolution::Current | Resolution::Missing)
        });

        let mut tx = self.cx.db.begin().await?;
        let mut tenant = tenants::lock(&mut tx, tenant_before.id).await?;
        let rows = store::of_tenant(&tx, tenant.id).await?;
        if tenant.status != tenant_before.status || !super::same_history(rows_before, &rows) {
            return Ok(false);
        }

        for (candidate, resolution) in resolved {
            self.apply_resolution(&mut tx, candidate, resolution, tier).await?;
        }
        let has_switched_tier = tier != tenant.tier;
        update_rows_without_witness(&mut tx, &rows, tier, has_switched_tier).await?;
        if let Some(reconcile_hooks) = &self.reconcile_hooks
            && tenant.status != Status::Deleted
        {
            reconcile_hooks.catch_up(&mut tx, &mut tenant, tier).await?;
        }

        for finding in findings {
            let event = RegistryUpdated {
                tenant_id: Some(tenant.id),
                name: finding.subject.clone(),
                what: finding.detail.clone(),
            };
            tx.record(&Actor::System, event).await?;
        }
        tx.commit().await?;
        Ok(true)
    }

    /// Copies the version and the stamp (the id of the last operation) that were read from the
    /// instance into the candidate's row, so that the two agree. The caller saves the row.
    ///
    /// An operation that the registry does not know may have changed the instance's password. So
    /// the password is reset to the registry's, or to a new one if the registry has none.
    pub(super) async fn adopt_observed_state(
        &self,
        candidate: &mut Candidate,
    ) -> Result<(), Failure> {
        let Some(observation) = &candidate.observation else { return Ok(()) };
        let row = &mut candidate.row;

        // A share of a pool has no credentials of its own.
        if (!candidate.agrees_with_registry || row.version.is_none()) && !row.is_pool_share() {
            let database = self.database_of(row)?;
            let report = database.ensure_credentials(&self.load_instance(row).await?).await?;
            self.apply_report(row, report)?;
        }
        row.version = Some(observation.version.clone());
        row.stamps.adopt(observation.stamp());
        Ok(())
    }

    async fn apply_resolution(
        &self,
        tx: &mut Tx,
        candidate: Candidate,
        resolution: Resolution,
        tier: &str,
    ) -> Result<()> {
        let is_writable =
            candidate.observation.as_ref().is_some_and(|observation| !observation.is_blocked);
        let is_unchanged = candidate.agrees_with_registry && !candidate.row.is_deprovisioning();
        let was_current = candidate.is_current();
        let mut row = candidate.row;

        match resolution {
            Resolution::Forgotten => store::delete(tx, row.id).await,
            Resolution::Missing => {
                if let Some(observation) = &candidate.observation {
                    row.stamps.adopt(observation.stamp());
                }
                if row.is_deprovisioning() {
                    row.make_ready(tx.now());
                }
                row.tier = Some(tier.to_owned());
                store::save(tx, &row).await
            }
            Resolution::Current => {
                row.make_current();
                row.tier = Some(tier.to_owned());
                let is_already_live = is_unchanged
                    && was_current
                    && is_writable
                    && row.status != ResourceStatus::Pending;
                if is_already_live {
                    return store::save(tx, &row).await;
                }
                operation::start(tx, &mut row, Action::Restore).await
            }
            Resolution::Retained(reason) => {
                let is_already_retained =
                    is_unchanged && row.is_retained() && row.retained_because == Some(reason);
                if is_already_retained {
                    return store::save(tx, &row).await;
                }
                self.close_and_retain(tx, &mut row, reason).await
            }
        }
    }
}

/// Updates the rows of the resources that keep no witness record: those of the operator's
/// provisioners, and adopted databases.
///
/// They cannot say what happened to them. So an incoming one goes into use only if the tenant's
/// databases show that its tier change has reached the switch (`has_switched_tier`). Any copy that
/// is not in use is retained until an operator purges it.
async fn update_rows_without_witness(
    tx: &mut Tx,
    rows: &[Resource],
    tier: &str,
    has_switched_tier: bool,
) -> Result<()> {
    for row in rows.iter().filter(|row| !row.has_witness() && row.is_retained()) {
        // The copy may have gone back into use since the backup, so it must not expire.
        let mut row = Resource { remove_at: None, ..row.clone() };
        row.retained_because.get_or_insert(RetentionReason::Disputed);
        row.make_ready(tx.now());
        store::save(tx, &row).await?;
    }

    let goes_into_use = |row: &Resource| {
        let is_for_new_tier = has_switched_tier && row.tier.as_deref() == Some(tier);
        let is_move_source = rows
            .iter()
            .any(|target| target.move_source(rows).is_some_and(|source| source.id == row.id));
        row.role == Role::Incoming && is_for_new_tier && row.is_usable() && !is_move_source
    };
    for row in rows.iter().filter(|row| !row.has_witness() && !row.is_retained()) {
        let is_replaced = rows.iter().any(|other| other.name == row.name && goes_into_use(other));
        let is_used_afterwards = goes_into_use(row) || (row.role == Role::Current && !is_replaced);

        let mut row = row.clone();
        if row.is_gone() || (!is_used_afterwards && row.status == ResourceStatus::Pending) {
            store::delete(tx, row.id).await?;
        } else if is_used_afterwards {
            if row.is_deprovisioning() || row.role != Role::Current {
                // This also cancels any operation that the backup had in progress.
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

/// Builds one finding for each resource that has a candidate that contradicts the registry.
/// `resolutions` are in the same order as `all`.
fn describe_divergence(
    tenant: &Tenant,
    all: &[Candidate],
    resolutions: &[Resolution],
) -> Vec<Finding> {
    let diverged_names: BTreeSet<_> = all
        .iter()
        .filter(|candidate| candidate.contradicts_registry(all))
        .map(|candidate| &candidate.row.name)
        .collect();

    let mut findings = Vec::new();
    for name in diverged_names {
        let mut clauses = Vec::new();
        for (candidate, resolution) in all.iter().zip(resolutions) {
            if candidate.row.name != *name {
                continue;
            }
            let consequence = match resolution {
                Resolution::Current => ", and is the copy to use",
                Resolution::Retained(_) => ", and is to be retained",
                Resolution::Forgotten | Resolution::Missing => "",
            };
            clauses.push(candidate.describe() + consequence);
        }

        let mut detail = clauses.join("; ");
        if tenant.status == Status::Offboarding {
            detail += ". So the offboarding in the registry was cancelled after the backup";
        }
        if let Some(live_copy) = candidates::live_copy(all, name) {
            detail += &follow_up_advice(tenant, live_copy);
        }
        findings.push(Finding::new(FindingKind::Diverged, name, Some(tenant.id), detail));
    }
    findings
}

/// Sentences about what the operator may still have to do after the registry is updated. The text
/// is empty if there is nothing.
fn follow_up_advice(tenant: &Tenant, live_copy: &Candidate) -> String {
    let mut advice = String::new();
    if !live_copy.is_registered && live_copy.state().is_none() {
        advice += &format!(
            ". That copy does not record its tier, so the tenant stays on {}; if it changed tier \
             after the backup, run `tenantry tenant set-tier` with that tier afterwards",
            tenant.tier
        );
    }
    if !live_copy.agrees_with_registry && live_copy.state() == Some(WitnessState::Offboarding) {
        advice += &format!(
            ". The tenant stays active; if it is still to be deleted with all of its data, run \
             `tenantry tenant offboard {}` again afterwards",
            tenant.slug
        );
    }
    advice
}
