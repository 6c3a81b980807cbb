//! Finds the tenants whose databases must be compared with the registry, and the instances that
//! exist although the registry does not have them.

use std::collections::{BTreeMap, HashSet};

use foundation::TenantId;
use foundation::outbox::Failure;
use tenants::Placement;

use super::candidates::Candidate;
use super::{Finding, FindingKind, Repairs};
use crate::definition::ResourceDefinition;
use crate::drivers::{DatabaseAdmin, DiscoveredInstance};
use crate::registry::store;
use crate::{Provisioning, Resource, RetentionReason, Role};

/// One resource's instances according to the registry, and according to its driver.
pub struct Inventory<'a> {
    pub definition: &'a ResourceDefinition,
    pub database: &'a dyn DatabaseAdmin,
    /// The registry's rows, which were read just before the driver listed its instances.
    pub rows: Vec<Resource>,
    pub discovered: Vec<DiscoveredInstance>,
}

/// What the resources' inventories have revealed.
#[derive(Default)]
pub struct Discovery {
    /// The tenants to compare, each with its instances that the registry does not have.
    pub tenants: BTreeMap<TenantId, Vec<Candidate>>,
    /// The unknown instances whose tenant could not be identified.
    pub without_tenant: Vec<Candidate>,
}

impl Discovery {
    fn add_tenant(&mut self, tenant: TenantId) {
        self.tenants.entry(tenant).or_default();
    }

    fn add_unregistered(&mut self, tenant: TenantId, candidate: Candidate) {
        self.tenants.entry(tenant).or_default().push(candidate);
    }
}

/// An instance that the registry does not account for.
struct UnknownInstance {
    candidate: Candidate,
    /// The tenant that the instance belongs to, if anything reveals that.
    tenant: Option<TenantId>,
}

impl Provisioning {
    /// Adds one resource's tenants and unknown instances to `discovery`. Problems with its pools
    /// concern no single tenant, so they go straight into `findings`.
    pub(super) async fn discover(
        &self,
        inventory: Inventory<'_>,
        repairs: Repairs,
        discovery: &mut Discovery,
        findings: &mut Vec<Finding>,
    ) -> Result<(), Failure> {
        let Inventory { definition, database, rows, discovered } = inventory;
        for tenant in rows.iter().filter_map(|row| row.tenant_id) {
            discovery.add_tenant(tenant);
        }

        let known_ids: HashSet<_> =
            rows.iter().filter(|row| !is_retained_without_tenant(row)).map(|row| row.id).collect();
        for instance in discovered {
            if known_ids.contains(&instance.id) {
                continue;
            }
            let Some(unknown) = self.identify(definition, database, instance).await? else {
                continue;
            };
            let UnknownInstance { candidate, tenant } = unknown;
            match tenant {
                Some(tenant) => discovery.add_unregistered(tenant, candidate),
                None if candidate.row.placement == Placement::Pool => {
                    findings.push(self.reconcile_unknown_pool(candidate, repairs).await?);
                }
                None => discovery.without_tenant.push(candidate),
            }
        }

        let pool = store::pool(&self.cx.db, &definition.name).await?;
        let Some(pool) = pool.filter(Resource::is_usable) else { return Ok(()) };
        let instance = self.load_instance(&pool).await?;
        if database.observe(&instance).await?.is_none() {
            // The pool is missing, which its own check job will report.
            return Ok(());
        }
        if repairs.updates_registry() {
            // A registry from a different backup may have given the pool a different password.
            database.ensure_credentials(&instance).await?;
        }
        for problem in self.record_unprotected_tables(definition).await? {
            findings.push(Finding::about(FindingKind::Unprotected, &pool, problem));
        }
        self.discover_shares(definition, database, &pool, discovery).await
    }

    /// Reads an instance that is neither a known tenant's nor the registered pool, and works out
    /// whose it is. Returns `None` if the registry turns out to account for it.
    async fn identify(
        &self,
        definition: &ResourceDefinition,
        database: &dyn DatabaseAdmin,
        discovered: DiscoveredInstance,
    ) -> Result<Option<UnknownInstance>, Failure> {
        // The instance may have been created after the registry was read. A row is always saved
        // before its instance is created, so reading the registry again finds it.
        let stored = store::find(&self.cx.db, discovered.id).await?;
        let has_row = stored.is_some();
        let row = match stored {
            Some(row) if is_retained_without_tenant(&row) => row,
            Some(_) => return Ok(None),
            None => Resource {
                id: discovered.id,
                placement: discovered.placement,
                role: Role::Retained,
                outputs: discovered.outputs.into(),
                ..Resource::new_pool(&definition.name, definition.config.driver, self.cx.now())
            },
        };

        let instance = self.load_instance(&row).await?;
        let observation = database.observe(&instance).await?;
        let agrees_with_registry = has_row
            && observation.as_ref().is_none_or(|observation| observation.agrees_with(&instance));
        // An earlier reconciliation has retained this instance. If it is waiting for its tenant to
        // be imported, it is reported again each time.
        let awaits_import =
            row.retained_because == Some(RetentionReason::Unclaimed) && !row.is_deprovisioning();
        if agrees_with_registry && !awaits_import {
            return Ok(None);
        }

        // The best evidence is the witness record, in which an instance says whose it is. The last
        // resort is the `tenant_id` of its rows, if they all have the same one.
        let witness = observation.as_ref().and_then(|observation| observation.witness.as_ref());
        let recorded_tenant = witness.and_then(|witness| witness.tenant_id);
        let mut tenant = recorded_tenant.or(discovered.named_after).or(row.former_tenant_id);
        if tenant.is_none() && row.placement != Placement::Pool {
            let with_rows = database.tenants_present(&instance).await?.with_rows;
            if with_rows.len() == 1 {
                tenant = with_rows.first().copied();
            }
        }

        let candidate = Candidate {
            row,
            is_registered: false,
            location: discovered.location,
            observation,
            agrees_with_registry,
        };
        Ok(Some(UnknownInstance { candidate, tenant }))
    }

    /// Adds the tenants of a pool to `discovery`. A *share* is one tenant's part of the pool.
    async fn discover_shares(
        &self,
        definition: &ResourceDefinition,
        database: &dyn DatabaseAdmin,
        pool: &Resource,
        discovery: &mut Discovery,
    ) -> Result<(), Failure> {
        let present = database.tenants_present(&self.load_instance(pool).await?).await?;

        // Most shares have no witness record, and the registry expects none. Those cannot
        // contradict the registry, so a large pool needs few comparisons.
        let mut members = HashSet::new();
        for member in store::pool_members(&self.cx.db, &pool.name).await? {
            members.insert(member.tenant_id);
            if member.is_stamped || present.with_record.contains(&member.tenant_id) {
                discovery.add_tenant(member.tenant_id);
            }
        }

        // These tenants appear in the pool, although the registry gives them no share.
        let all_present = present.with_rows.union(&present.with_record);
        for &tenant in all_present.filter(|tenant| !members.contains(tenant)) {
            let mut row =
                definition.new_row(tenant, "", Placement::Pool, Role::Retained, self.cx.now());
            row.version.clone_from(&pool.version);

            let is_registered = false;
            let mut share = self.observe_candidate(row, is_registered).await?;
            if let Some(observation) = &mut share.observation
                && observation.witness.is_none()
            {
                observation.may_have_rows = present.with_rows.contains(&tenant);
            }
            if !share.is_absent() {
                discovery.add_unregistered(tenant, share);
            }
        }
        Ok(())
    }

    /// Reads `row`'s instance, and compares it with the row.
    pub(super) async fn observe_candidate(
        &self,
        row: Resource,
        is_registered: bool,
    ) -> Result<Candidate, Failure> {
        let instance = self.load_instance(&row).await?;
        let observation = self.database_of(&row)?.observe(&instance).await?;
        let agrees_with_registry = is_registered
            && observation.as_ref().is_none_or(|observation| observation.agrees_with(&instance));
        let location = match row.placement {
            Placement::Pool => "the tenant's share of the pool".to_owned(),
            placement => format!("the {placement} {}", row.id),
        };
        Ok(Candidate { row, is_registered, location, observation, agrees_with_registry })
    }
}

/// Whether an earlier reconciliation has kept this instance without finding its tenant.
fn is_retained_without_tenant(row: &Resource) -> bool {
    row.tenant_id.is_none() && row.is_retained()
}
