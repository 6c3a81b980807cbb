//! The first part of a reconciliation: asking every database what it says of itself.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use foundation::outbox::Failure;
use foundation::{TenantId, hold};
use futures_util::{StreamExt, stream};
use tenants::{Placement, Status, Tenant};

use super::candidates::Candidate;
use super::{Finding, FindingKind, Repairs};
use crate::drivers::{DatabaseAdmin, Found};
use crate::{Definition, Provisioning, Resource, Role, store};

/// Few enough to leave the drivers' connections free for onboardings.
const TENANTS_AT_ONCE: usize = 3;

#[derive(Default)]
pub struct Comparison {
    pub findings: Vec<Finding>,
    /// The resources whose instances could not be compared at all.
    pub skipped: BTreeSet<String>,
    /// The tenants to look at, each with its places that the registry does not know.
    tenants: BTreeMap<TenantId, Vec<Candidate>>,
    /// Unknown instances that name no tenant.
    nameless: Vec<Candidate>,
}

impl Comparison {
    fn skip(&mut self, name: &str, failure: Failure) {
        self.skipped.insert(name.to_owned());
        self.findings.push(Finding::new(FindingKind::Unknown, name, None, failure.cause));
    }
}

/// One resource's instances as its driver found them, and as the registry had them just before.
struct Inventory<'a> {
    definition: &'a Definition,
    database: &'a dyn DatabaseAdmin,
    rows: Vec<Resource>,
    found: Vec<Found>,
}

impl Provisioning {
    pub(super) async fn compare_with_instances(
        &self,
        repairs: Repairs,
    ) -> Result<Comparison, Failure> {
        let mut comparison = Comparison::default();
        let mut inventories = Vec::new();
        let mut readdressed = Vec::new();
        for definition in self.definitions.iter() {
            let Some(database) = definition.database.as_deref() else { continue };
            let rows = store::instances(&self.cx.db, &definition.name).await?;
            match database.inventory().await {
                Ok(found) => {
                    readdressed.extend(self.readdressed(definition, &rows, &found).await?);
                    inventories.push(Inventory { definition, database, rows, found });
                }
                Err(failure) => comparison.skip(&definition.name, failure),
            }
        }
        for finding in self.follow_addresses(readdressed, repairs.updates_registry()).await? {
            if !finding.repaired {
                comparison.skipped.insert(finding.subject.clone());
            }
            comparison.findings.push(finding);
        }
        for inventory in inventories {
            let name = &inventory.definition.name;
            if !comparison.skipped.contains(name)
                && let Err(failure) = self.discover(inventory, repairs, &mut comparison).await
            {
                comparison.skip(name, failure);
            }
        }

        for stray in std::mem::take(&mut comparison.nameless) {
            comparison.findings.push(self.judge_orphan(stray, None, repairs).await?);
        }
        let skipped = &comparison.skipped;
        let tenants = std::mem::take(&mut comparison.tenants);
        let mut judging = stream::iter(tenants)
            .map(|(id, strays)| self.judge_or_report(id, strays, skipped, repairs))
            .buffered(TENANTS_AT_ONCE);
        let mut findings = Vec::new();
        while let Some(found) = judging.next().await {
            findings.extend(found);
        }
        drop(judging);
        comparison.findings.extend(findings);
        Ok(comparison)
    }

    /// Finds the tenants to look at for one resource, and the places that the registry lacks.
    async fn discover(
        &self,
        Inventory { definition, database, rows, found }: Inventory<'_>,
        repairs: Repairs,
        comparison: &mut Comparison,
    ) -> Result<(), Failure> {
        for tenant in rows.iter().filter_map(|row| row.tenant_id) {
            comparison.tenants.entry(tenant).or_default();
        }
        let in_use = rows.iter().filter(|row| row.tenant_id.is_some() || !row.is_retained());
        let known: HashSet<_> = in_use.map(|row| row.id).collect();
        for found in found.into_iter().filter(|found| !known.contains(&found.id)) {
            let Some((stray, tenant)) = self.identify(definition, database, found).await? else {
                continue;
            };
            match tenant {
                Some(tenant) => comparison.tenants.entry(tenant).or_default().push(stray),
                None if stray.row.placement == Placement::Pool => {
                    comparison.findings.push(self.judge_stray_pool(stray, repairs).await?);
                }
                None => comparison.nameless.push(stray),
            }
        }
        let pool = store::pool(&self.cx.db, &definition.name).await?;
        let Some(pool) = pool.filter(Resource::is_usable) else { return Ok(()) };
        let instance = self.instance(&pool).await?;
        if database.observe(&instance).await?.is_none() {
            // The check of the pool itself reports that.
            return Ok(());
        }
        if repairs.updates_registry() {
            // A registry from another backup may have given the pool another password.
            database.take_over(&instance).await?;
        }
        for problem in self.review_pool(definition).await? {
            comparison.findings.push(Finding::about(FindingKind::Unprotected, &pool, problem));
        }
        self.discover_shares(definition, database, &pool, comparison).await
    }

    /// Looks into an instance that is not known to be in use, and gives it with the tenant that it
    /// names. Gives `None` if the registry accounts for it after all.
    async fn identify(
        &self,
        definition: &Definition,
        database: &dyn DatabaseAdmin,
        found: Found,
    ) -> Result<Option<(Candidate, Option<TenantId>)>, Failure> {
        // A row is stored before its instance is made, so a new instance has one by now.
        let stored = store::find(&self.cx.db, found.id).await?;
        let is_registered = stored.is_some();
        let row = match stored {
            Some(row) if row.tenant_id.is_some() || !row.is_retained() => return Ok(None),
            Some(row) => row,
            None => Resource {
                id: found.id,
                placement: found.placement,
                role: Role::Retained,
                outputs: found.outputs.into(),
                ..Resource::pool(&definition.name, definition.config.driver, self.cx.now())
            },
        };
        let instance = self.instance(&row).await?;
        let seen = database.observe(&instance).await?;
        let agrees = is_registered && seen.as_ref().is_none_or(|seen| seen.agrees_with(&instance));
        let is_unclaimed = row.retained_because == Some(crate::RetentionReason::Unclaimed);
        if agrees && (!is_unclaimed || row.is_leaving()) {
            return Ok(None);
        }
        let recorded = seen.as_ref().and_then(|seen| seen.witness.as_ref()?.tenant_id);
        let mut tenant = recorded.or(found.named_after).or(row.former_tenant_id);
        if tenant.is_none() && row.placement != Placement::Pool {
            let with_rows = database.contents(&instance).await?.with_rows;
            tenant = with_rows.first().copied().filter(|_| with_rows.len() == 1);
        }
        let stray = Candidate { row, is_registered: false, location: found.location, seen, agrees };
        Ok(Some((stray, tenant)))
    }

    async fn discover_shares(
        &self,
        definition: &Definition,
        database: &dyn DatabaseAdmin,
        pool: &Resource,
        comparison: &mut Comparison,
    ) -> Result<(), Failure> {
        let contents = database.contents(&self.instance(pool).await?).await?;
        let mut sharers = HashSet::new();
        for (tenant, is_stamped) in store::sharers(&self.cx.db, &pool.name).await? {
            sharers.insert(tenant);
            if is_stamped || contents.on_record.contains(&tenant) {
                comparison.tenants.entry(tenant).or_default();
            }
        }
        let present = contents.with_rows.union(&contents.on_record);
        for &tenant in present.filter(|tenant| !sharers.contains(tenant)) {
            let mut row =
                definition.row_for(tenant, "", Placement::Pool, Role::Retained, self.cx.now());
            row.version.clone_from(&pool.version);
            let mut share = self.observe_candidate(row, false).await?;
            if let Some(seen) = share.seen.as_mut().filter(|seen| seen.witness.is_none()) {
                seen.may_have_rows = contents.with_rows.contains(&tenant);
            }
            if !share.is_absent() {
                comparison.tenants.entry(tenant).or_default().push(share);
            }
        }
        Ok(())
    }

    async fn observe_candidate(
        &self,
        row: Resource,
        is_registered: bool,
    ) -> Result<Candidate, Failure> {
        let instance = self.instance(&row).await?;
        let seen = self.database_of(&row)?.observe(&instance).await?;
        let agrees = is_registered && seen.as_ref().is_none_or(|seen| seen.agrees_with(&instance));
        let location = match row.placement {
            Placement::Pool => "the tenant's share of the pool".to_owned(),
            placement => format!("the {placement} {}", row.id),
        };
        Ok(Candidate { row, is_registered, location, seen, agrees })
    }

    async fn judge_or_report(
        &self,
        id: TenantId,
        strays: Vec<Candidate>,
        skipped: &BTreeSet<String>,
        repairs: Repairs,
    ) -> Vec<Finding> {
        let has_strays = !strays.is_empty();
        match self.judge_tenant(id, strays, skipped, repairs).await {
            Ok(findings) => findings,
            Err(failure) => {
                // Strays may be the live copies, so no other repair may touch this tenant.
                let kind = if has_strays { FindingKind::Diverged } else { FindingKind::Unknown };
                let detail = format!("its databases could not be compared: {failure}");
                vec![Finding::new(kind, "*", Some(id), detail)]
            }
        }
    }

    async fn judge_tenant(
        &self,
        id: TenantId,
        strays: Vec<Candidate>,
        skipped: &BTreeSet<String>,
        repairs: Repairs,
    ) -> Result<Vec<Finding>, Failure> {
        let db = &self.cx.db;
        let Some(tenant) = tenants::find_many(db, &[id]).await?.pop() else {
            return self
                .judge_unknown_tenant(id, strays, hold::is_active(db).await?, repairs)
                .await;
        };
        let rows = store::of_tenant(db, id).await?;
        if rows.iter().any(|row| skipped.contains(&row.name)) {
            return Ok(Vec::new());
        }
        let mut all = Vec::new();
        for row in rows.iter().filter(|row| row.has_witness() && self.database_of(row).is_ok()) {
            match self.observe_candidate(row.clone(), true).await {
                Ok(candidate) => all.push(candidate),
                // An instance that is being made or destroyed may be unreadable for a moment.
                Err(_) if row.is_busy() && strays.is_empty() => return Ok(Vec::new()),
                Err(failure) => return Err(failure),
            }
        }
        for mut stray in strays {
            let is_same = |row: &Resource| {
                row.id == stray.row.id
                    || (row.is_share() && stray.row.is_share() && row.name == stray.row.name)
            };
            if !rows.iter().any(is_same) {
                stray.row.tenant_id = Some(id);
                all.push(stray);
            }
        }
        // A workflow that went on meanwhile has written stamps that were not expected above.
        if !super::same_history(&rows, &store::of_tenant(db, id).await?) {
            return Ok(Vec::new());
        }
        if has_diverged(&tenant, &all) {
            return self.judge_divergence(&tenant, &rows, all, repairs).await;
        }
        let mut findings = Vec::new();
        for candidate in all {
            if !candidate.is_registered {
                findings.push(self.judge_orphan(candidate, Some(&tenant), repairs).await?);
            } else if candidate.is_erased_share() && tenant.status != Status::Offboarding {
                findings.extend(self.judge_erased_share(&tenant, candidate, repairs).await?);
            } else if repairs.updates_registry() {
                self.update_version(&candidate).await?;
            }
        }
        Ok(findings)
    }
}

/// An offboarding that has got further than the registry knows is no contradiction.
fn has_diverged(tenant: &Tenant, all: &[Candidate]) -> bool {
    let mut contradictions = all.iter().filter(|candidate| candidate.contradicts_registry(all));
    match tenant.status {
        Status::Deleted => contradictions.any(|candidate| candidate.is_registered),
        Status::Offboarding => contradictions.any(|candidate| candidate.shows_life()),
        _ => contradictions.next().is_some(),
    }
}
