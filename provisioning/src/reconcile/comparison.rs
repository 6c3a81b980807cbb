//! The first phase of a reconciliation, which compares every database with the registry.
//!
//! Each database keeps a witness record that says whose it is and which operation last changed it.
//! The comparison has three steps: addresses, the discovery of unknown instances, and then each
//! tenant's databases together.

use std::collections::BTreeSet;

use foundation::outbox::Failure;
use foundation::{Result, TenantId, hold};
use futures_util::{StreamExt, stream};
use tenants::{Status, Tenant};

use super::candidates::Candidate;
use super::discovery::{Discovery, Inventory};
use super::{Finding, FindingKind, Repairs, check};
use crate::registry::store;
use crate::{Provisioning, Resource, ResourceStatus};

/// How many tenants are compared at once. It is low, to leave connections free for onboardings.
const CONCURRENT_TENANTS: usize = 3;

#[derive(Default)]
pub struct Comparison {
    pub findings: Vec<Finding>,
    /// The names of the resources whose instances could not be compared at all.
    pub skipped: BTreeSet<String>,
}

impl Comparison {
    fn skip(&mut self, name: &str, failure: Failure) {
        self.skipped.insert(name.to_owned());
        self.findings.push(Finding::new(FindingKind::Unknown, name, None, failure.cause));
    }
}

impl Provisioning {
    /// Compares every database with the registry, and makes the `repairs` that concern databases.
    pub(super) async fn compare_databases(&self, repairs: Repairs) -> Result<Comparison, Failure> {
        let mut comparison = Comparison::default();
        let inventories = self.take_inventories(repairs, &mut comparison).await?;

        let mut discovery = Discovery::default();
        for inventory in inventories {
            let name = &inventory.definition.name;
            if comparison.skipped.contains(name) {
                continue;
            }
            let findings = &mut comparison.findings;
            if let Err(failure) = self.discover(inventory, repairs, &mut discovery, findings).await
            {
                comparison.skip(name, failure);
            }
        }

        for orphan in discovery.without_tenant {
            comparison.findings.push(self.reconcile_orphan(orphan, None, repairs).await?);
        }

        let skipped = &comparison.skipped;
        let mut results = stream::iter(discovery.tenants)
            .map(|(id, unregistered)| self.findings_for_tenant(id, unregistered, skipped, repairs))
            .buffered(CONCURRENT_TENANTS);
        while let Some(findings) = results.next().await {
            comparison.findings.extend(findings);
        }
        // The stream borrows from `comparison`.
        drop(results);
        Ok(comparison)
    }

    /// Lists the instances of each database resource, and handles those whose address has changed.
    ///
    /// A resource is marked as skipped if it cannot be listed, or if one of its addresses is still
    /// wrong afterwards.
    async fn take_inventories(
        &self,
        repairs: Repairs,
        comparison: &mut Comparison,
    ) -> Result<Vec<Inventory<'_>>, Failure> {
        let mut inventories = Vec::new();
        let mut mismatches = Vec::new();
        for definition in self.definitions.iter() {
            let Some(database) = definition.database.as_deref() else { continue };
            let rows = store::instances(&self.cx.db, &definition.name).await?;
            match database.inventory().await {
                Ok(discovered) => {
                    mismatches.extend(
                        self.find_address_mismatches(definition, &rows, &discovered).await?,
                    );
                    inventories.push(Inventory { definition, database, rows, discovered });
                }
                Err(failure) => comparison.skip(&definition.name, failure),
            }
        }

        for finding in self.reconcile_addresses(mismatches, repairs).await? {
            if !finding.repaired {
                comparison.skipped.insert(finding.subject.clone());
            }
            comparison.findings.push(finding);
        }
        Ok(inventories)
    }

    /// Compares one tenant. A failure becomes a finding, so that the other tenants are still
    /// compared.
    async fn findings_for_tenant(
        &self,
        id: TenantId,
        unregistered: Vec<Candidate>,
        skipped: &BTreeSet<String>,
        repairs: Repairs,
    ) -> Vec<Finding> {
        let has_unregistered = !unregistered.is_empty();
        match self.compare_tenant(id, unregistered, skipped, repairs).await {
            Ok(findings) => findings,
            Err(failure) => {
                // An unregistered instance may be the live copy. `Diverged` keeps every other
                // repair away from this tenant.
                let kind =
                    if has_unregistered { FindingKind::Diverged } else { FindingKind::Unknown };
                let detail = format!("its databases could not be compared: {failure}");
                vec![Finding::new(kind, "*", Some(id), detail)]
            }
        }
    }

    /// Compares the tenant's registry rows with its databases. `unregistered` are the instances
    /// that seem to be this tenant's, although the registry does not have them.
    async fn compare_tenant(
        &self,
        id: TenantId,
        unregistered: Vec<Candidate>,
        skipped: &BTreeSet<String>,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        let db = &self.cx.db;
        let Some(tenant) = tenants::find_many(db, &[id]).await?.pop() else {
            let is_held = hold::is_active(db).await?;
            return self.reconcile_unknown_tenant(id, unregistered, is_held, repairs).await;
        };
        let rows = store::of_tenant(db, id).await?;
        if rows.iter().any(|row| skipped.contains(&row.name)) {
            return Ok(Vec::new());
        }

        let mut all = Vec::new();
        for row in rows.iter().filter(|row| row.has_witness() && self.database_of(row).is_ok()) {
            let is_registered = true;
            match self.observe_candidate(row.clone(), is_registered).await {
                Ok(candidate) => all.push(candidate),
                // An instance that is being created or destroyed may be unreadable for a moment.
                Err(_) if row.is_busy() && unregistered.is_empty() => return Ok(Vec::new()),
                Err(failure) => return Err(failure),
            }
        }
        for mut candidate in unregistered {
            // A workflow may have registered the instance since it was discovered.
            if !rows.iter().any(|row| is_same_instance(row, &candidate.row)) {
                candidate.row.tenant_id = Some(id);
                all.push(candidate);
            }
        }

        // If a workflow has made progress meanwhile, the databases have records that `rows` do not
        // expect. That would look like divergence, so the comparison is dropped.
        if !super::same_history(&rows, &store::of_tenant(db, id).await?) {
            return Ok(Vec::new());
        }
        if has_diverged(&tenant, &all) {
            return self.reconcile_diverged_tenant(&tenant, &rows, all, repairs).await;
        }

        let mut findings = Vec::new();
        for candidate in all {
            if !candidate.is_registered {
                findings.push(self.reconcile_orphan(candidate, Some(&tenant), repairs).await?);
            } else if candidate.is_erased_share() && tenant.status != Status::Offboarding {
                findings.extend(self.reconcile_erased_share(&tenant, candidate, repairs).await?);
            } else if repairs.updates_registry() {
                self.update_version(&candidate).await?;
            }
        }
        Ok(findings)
    }

    /// Reports a tenant's share of a pool that the registry has in use, although its rows have been
    /// erased. That happens if the tenant was offboarded after the registry's backup.
    async fn reconcile_erased_share(
        &self,
        tenant: &Tenant,
        share: Candidate,
        repairs: Repairs,
    ) -> Result<Option<Finding>> {
        if share.row.is_busy() || share.row.is_deprovisioning() {
            return Ok(None);
        }
        let detail = format!(
            "{}. If the tenant was offboarded after the backup, run `tenantry tenant offboard {}` \
             again, which destroys all that is left of it. Otherwise `--recreate-missing` opens \
             the share again, empty",
            share.describe(),
            tenant.slug
        );
        let mut finding = Finding::about(FindingKind::Missing, &share.row, detail);

        if repairs.recreate_missing {
            let mut tx = self.cx.db.begin().await?;
            finding.repaired = check::recreate(&mut tx, &share.row).await?;
            tx.commit().await?;
        }
        Ok(Some(finding))
    }

    /// Stores the version that was read from the instance, if the registry has a different one.
    ///
    /// A rollout does not change the witness record. So an instance can agree with a restored
    /// registry, and still be at a later version.
    async fn update_version(&self, candidate: &Candidate) -> Result<()> {
        let Some(observation) = &candidate.observation else { return Ok(()) };
        let row = &candidate.row;
        let has_same_version = row.version.as_ref() == Some(&observation.version);
        if row.is_pool_share() || row.status != ResourceStatus::Ready || has_same_version {
            return Ok(());
        }

        let mut tx = self.cx.db.begin().await?;
        if let Some(mut locked) = store::lock_with_tenant(&mut tx, row).await?
            && locked == *row
        {
            locked.version = Some(observation.version.clone());
            store::save(&mut tx, &locked).await?;
        }
        tx.commit().await
    }
}

/// Whether two rows of one tenant describe the same instance. A tenant has only one share of a
/// pool, whichever id its row has.
fn is_same_instance(a: &Resource, b: &Resource) -> bool {
    a.id == b.id || (a.is_pool_share() && b.is_pool_share() && a.name == b.name)
}

/// Whether any of the tenant's databases proves that the registry is wrong about this tenant.
fn has_diverged(tenant: &Tenant, all: &[Candidate]) -> bool {
    let mut contradictions = all.iter().filter(|candidate| candidate.contradicts_registry(all));
    match tenant.status {
        // An unregistered instance of a deleted tenant is reported as an orphan instead.
        Status::Deleted => contradictions.any(|candidate| candidate.is_registered),
        // It is harmless if the offboarding has deleted more than the registry knows.
        Status::Offboarding => contradictions.any(|candidate| !candidate.shows_deletion()),
        _ => contradictions.next().is_some(),
    }
}
