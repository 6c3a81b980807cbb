//! Handles orphans: instances that this installation created, but that the registry does not know.
//!
//! An unknown instance that is the live copy of a known tenant is not an orphan. That case is in
//! `divergence`. Removing an orphan first *retains* it, which closes it to writes and keeps it. It
//! is destroyed after the resource's `keep_removed`, or only when an operator purges it.

use foundation::outbox::Failure;
use foundation::{Actor, TenantId};
use tenants::{Status, Tenant};

use super::candidates::{self, Candidate};
use super::{Finding, FindingKind, Repairs};
use crate::drivers::WitnessState;
use crate::events::{OrphanRemoved, RegistryUpdated};
use crate::registry::store;
use crate::{Provisioning, Resource, RetentionReason, Role};

impl Provisioning {
    /// Reports an orphan, and retains it if `repairs` asks to remove orphans. `tenant` is the
    /// orphan's tenant, if the registry has that tenant.
    pub(super) async fn reconcile_orphan(
        &self,
        orphan: Candidate,
        tenant: Option<&Tenant>,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let name = &orphan.row.name;
        let may_have_rows =
            orphan.observation.as_ref().is_some_and(|observation| observation.may_have_rows);
        let tenant_is_deleted = tenant.is_some_and(|tenant| tenant.status == Status::Deleted);
        let problem = if tenant_is_deleted {
            "belongs to a deleted tenant"
        } else if may_have_rows {
            "may hold the only copy of some rows"
        } else {
            "is not in the registry"
        };

        // Rows that may still be wanted never expire, so an operator has to purge them by id. That
        // includes a deleted tenant's copy whose own record says that it is live, because a stale
        // registry may have deleted that tenant by mistake.
        let may_be_wanted = if tenant_is_deleted {
            orphan.state() == Some(WitnessState::Live)
        } else {
            tenant.is_some()
        };
        let (reason, consequence) = if may_have_rows && may_be_wanted {
            (RetentionReason::Disputed, "is closed to writes, and kept until it is purged".into())
        } else {
            (RetentionReason::Orphaned, self.describe_orphan_removal(name)?)
        };

        let opening = if repairs.remove_orphans { "Its" } else { "With `--remove-orphans` its" };
        let detail =
            format!("{} {problem}. {opening} data of {name} {consequence}", orphan.location);
        let mut finding = Finding::about(FindingKind::Orphaned, &orphan.row, detail);
        if repairs.remove_orphans {
            finding.repaired = self.retain_orphan(orphan, reason, &finding).await?;
        }
        Ok(finding)
    }

    /// Completes the sentence "Its data ..." for an orphan of the resource `name` that is removed.
    fn describe_orphan_removal(&self, name: &str) -> foundation::Result<String> {
        let keep_removed = self.definition(name)?.config.keep_removed();
        if keep_removed.0.is_zero() {
            return Ok("is destroyed at once".to_owned());
        }
        Ok(format!("is closed to writes, and destroyed after {keep_removed}"))
    }

    /// Handles the instances of a tenant that the registry does not have, as after a restore from a
    /// backup that is older than the tenant.
    ///
    /// The tenant's rows in a pool are only reported. Importing the tenant gives them back to it.
    /// `is_held` says whether the installation is on hold after a restore.
    pub(super) async fn reconcile_unknown_tenant(
        &self,
        id: TenantId,
        mut instances: Vec<Candidate>,
        is_held: bool,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        for instance in &mut instances {
            instance.row.former_tenant_id = Some(id);
        }
        let live_ids: Vec<_> = instances
            .iter()
            .filter_map(|instance| candidates::live_copy(&instances, &instance.row.name))
            .filter(|live_copy| live_copy.state() != Some(WitnessState::Removed))
            .map(|live_copy| live_copy.row.id)
            .collect();

        let mut findings = Vec::new();
        for instance in instances {
            let is_live = live_ids.contains(&instance.row.id);
            if instance.row.is_pool_share() {
                // An application may put an id that is no tenant's into `tenant_id`. So the rows
                // are reported only after a restore, or if Tenantry has left a record for that id.
                let is_probably_a_tenant = is_held || instance.state().is_some();
                if is_live && is_probably_a_tenant {
                    let name = &instance.row.name;
                    let detail = describe_unknown_tenant(id, &instance);
                    findings.push(Finding::new(FindingKind::Orphaned, name, Some(id), detail));
                }
            } else if is_live && !repairs.remove_orphans {
                findings.push(self.reconcile_unclaimed(id, instance, repairs).await?);
            } else {
                findings.push(self.reconcile_orphan(instance, None, repairs).await?);
            }
        }
        Ok(findings)
    }

    /// Reports the live copy of a tenant that the registry does not have. If `repairs` updates the
    /// registry, the copy is retained as `unclaimed` until that tenant is imported.
    async fn reconcile_unclaimed(
        &self,
        id: TenantId,
        instance: Candidate,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let name = instance.row.name.clone();
        let is_in_registry_afterwards = instance.agrees_with_registry || repairs.updates_registry();
        let first_step = if is_in_registry_afterwards {
            ""
        } else {
            " Run `tenantry reconcile --update-registry` first."
        };
        let detail = format!(
            "{}.{first_step} With `--remove-orphans` instead, the only copy of {name} {}",
            describe_unknown_tenant(id, &instance),
            self.describe_orphan_removal(&name)?
        );
        let mut finding = Finding::about(FindingKind::Orphaned, &instance.row, detail);
        finding.tenant_id = Some(id);

        // The finding does not count as repaired, because the tenant still has to be imported.
        if repairs.updates_registry() && !instance.agrees_with_registry {
            self.retain_orphan(instance, RetentionReason::Unclaimed, &finding).await?;
        }
        Ok(finding)
    }

    /// Adds the orphan to the registry as a retained instance. Returns false, and adds nothing, if
    /// the registry has given the instance to a tenant since it was discovered.
    async fn retain_orphan(
        &self,
        mut orphan: Candidate,
        reason: RetentionReason,
        finding: &Finding,
    ) -> Result<bool, Failure> {
        self.adopt_observed_state(&mut orphan).await?;
        let mut row = orphan.row;

        let mut tx = self.cx.db.begin().await?;
        let stored = store::lock_with_tenant(&mut tx, &row).await?;
        let mut is_registered = stored.is_some_and(|stored| stored.tenant_id.is_some());
        if let Some(tenant) = row.tenant_id
            && row.is_pool_share()
        {
            let rows = store::of_tenant(&tx, tenant).await?;
            is_registered |=
                rows.iter().any(|other| other.is_pool_share() && other.name == row.name);
        }
        if is_registered {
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

    /// Handles a pool (the instance that tenants share) that the registry does not know.
    ///
    /// It is the resource's real pool, and goes into use if `repairs` updates the registry. It is
    /// an orphan instead if the registry has another usable pool, or if it was retained earlier.
    pub(super) async fn reconcile_unknown_pool(
        &self,
        mut candidate: Candidate,
        repairs: Repairs,
    ) -> Result<Finding, Failure> {
        let registered = store::pool(&self.cx.db, &candidate.row.name).await?;
        // A pool gets a witness record of its own only when it is retained.
        let can_be_used =
            candidate.observation.as_ref().is_some_and(|observation| observation.witness.is_none());
        if !can_be_used || registered.as_ref().is_some_and(Resource::is_usable) {
            return self.reconcile_orphan(candidate, None, repairs).await;
        }

        let detail =
            format!("{} is its pool, which the registry does not know", candidate.location);
        let mut finding = Finding::about(FindingKind::Diverged, &candidate.row, detail);
        if !repairs.updates_registry() {
            finding.detail += ". Run `tenantry reconcile --update-registry` to start using it";
            return Ok(finding);
        }

        self.adopt_observed_state(&mut candidate).await?;
        let mut pool = candidate.row;
        pool.role = Role::Current;

        let mut tx = self.cx.db.begin().await?;
        match store::lock_pool(&mut tx, &pool.name).await? {
            Some(other) if other.is_usable() => return Ok(finding),
            // This row is for a pool that could not be created, because the real one exists.
            Some(other) => store::delete(&mut tx, other.id).await?,
            None => {}
        }
        pool.make_ready(tx.now());
        store::save(&mut tx, &pool).await?;
        let event =
            RegistryUpdated { tenant_id: None, name: pool.name, what: finding.detail.clone() };
        tx.record(&Actor::System, event).await?;
        tx.commit().await?;

        finding.repaired = true;
        Ok(finding)
    }
}

/// Tells the operator whose data `instance` holds, and how to get that tenant back.
fn describe_unknown_tenant(id: TenantId, instance: &Candidate) -> String {
    let mut slug_and_tier = String::new();
    if let Some(observation) = &instance.observation
        && let Some(witness) = &observation.witness
        && let Some(slug) = &witness.tenant_slug
        && let Some(tier) = &witness.tier
    {
        slug_and_tier = format!(" ({slug}, on the tier {tier})");
    }
    let location = if instance.row.is_pool_share() { "the pool" } else { &instance.location };
    format!(
        "{location} holds the data of the tenant {id}{slug_and_tier}, which the registry does not \
         have. To get it back, import a tenant with that id and its tier, using \
         `tenantry tenant import`"
    )
}
