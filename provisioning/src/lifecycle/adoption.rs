//! Adoption: registering the resources that a tenant already has when it is imported.

use std::collections::BTreeMap;

use foundation::db::Tx;
use foundation::validation::Limit;
use foundation::{Actor, FieldProblem, Invalid, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;

use super::operation;
use crate::drivers::{MAX_VALUES_BYTES, Report};
use crate::events::{ResourceChanged, ResourceEventKind};
use crate::registry::store;
use crate::{
    Action, DriverKind, Provisioning, ResourceConfig, RetentionReason, Role, Values, rollouts,
};

/// The version of an adopted resource if the import names none. It differs from every real
/// version, so the next rollout updates the resource.
const UNKNOWN_VERSION: &str = "adopted";

/// An existing resource, as an import file describes it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Adopted {
    outputs: Values,
    secrets: Values,
    version: Option<String>,
}

/// One tenant's existing resources, by resource name.
pub type Adoptions = BTreeMap<String, Adopted>;

impl Adopted {
    fn validate(&self, config: &ResourceConfig, placement: Placement) -> Result<(), FieldProblem> {
        if placement == Placement::Pool && !config.per_tenant {
            return Err(FieldProblem::other(
                "is a pool, which the tenant joins by its id; leave it out",
            ));
        }
        if config.driver == DriverKind::Postgres && !self.secrets.contains_key("url") {
            return Err(FieldProblem::other("needs secrets.url"));
        }
        if config.driver == DriverKind::Sqlite && !self.outputs.contains_key("path") {
            return Err(FieldProblem::other("needs outputs.path"));
        }
        if !serde_json::to_vec(self).is_ok_and(|json| json.len() <= MAX_VALUES_BYTES) {
            return Err(FieldProblem::OverLimit(Limit::Kibibytes(MAX_VALUES_BYTES / 1024)));
        }
        if let Some(version) = &self.version
            && let Err(problem) = rollouts::check_version(version)
        {
            return Err(FieldProblem::other(format!("its version {problem}")));
        }
        Ok(())
    }
}

impl Provisioning {
    /// The URL or the path of each adopted database. An import uses them to reject two tenants that
    /// name the same database.
    pub fn adopted_databases(&self, adoptions: &Adoptions) -> Vec<String> {
        let mut locations = Vec::new();
        for (name, adopted) in adoptions {
            let Ok(definition) = self.definition(name) else { continue };
            let location = match definition.config.driver {
                DriverKind::Postgres => adopted.secrets.get("url"),
                DriverKind::Sqlite => adopted.outputs.get("path"),
                DriverKind::Command | DriverKind::Webhook => None,
            };
            locations.extend(location.map(ToString::to_string));
        }
        locations
    }

    /// Adds a problem to `invalid` for each resource that a tenant on `tier` cannot adopt.
    pub fn check_adoptions(&self, tier: &str, adoptions: &Adoptions, invalid: &mut Invalid) {
        // The caller reports an unknown tier.
        let Ok(tier) = self.tiers.get(tier) else { return };

        for (name, adopted) in adoptions {
            let field = format!("resources.{name}");
            if let Some(&placement) = tier.resources.get(name)
                && let Ok(definition) = self.definition(name)
            {
                if let Err(problem) = adopted.validate(&definition.config, placement) {
                    invalid.add(field, problem);
                }
            } else {
                invalid.add(field, FieldProblem::other("is not a resource of the tier"));
            }
        }
    }

    /// Registers the adopted resources as ready, so that the onboarding creates only the others.
    pub async fn adopt_all(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        adoptions: &Adoptions,
    ) -> Result<()> {
        for (name, &placement) in &self.tiers.get(tier)?.resources {
            let Some(adopted) = adoptions.get(name) else { continue };
            let definition = self.definition(name)?;
            let mut row = definition.new_row(tenant, tier, placement, Role::Current, tx.now());
            // A provisioner goes on managing what it adopts. A database driver does not.
            row.is_foreign = !row.driver.is_custom();

            let version = adopted.version.as_deref().unwrap_or(UNKNOWN_VERSION);
            let report = Report {
                version: Some(version.to_owned()),
                outputs: Some(adopted.outputs.clone()),
                secrets: Some(adopted.secrets.clone()),
                ..Report::default()
            };
            self.apply_report(&mut row, report)?;
            row.make_ready(tx.now());
            store::save(tx, &row).await?;
            tx.record(&Actor::System, ResourceChanged::new(ResourceEventKind::Ready, &row)).await?;
        }
        claim_retained(tx, tenant, adoptions).await
    }
}

/// Gives an imported tenant the instances that a reconciliation has kept for it.
///
/// After a restore, the registry does not have the tenants that are newer than the backup.
/// Reconciliation retains their databases as `unclaimed`. Importing such a tenant under its old id
/// puts those databases back into use.
async fn claim_retained(tx: &mut Tx, tenant: TenantId, adoptions: &Adoptions) -> Result<()> {
    let mut names_in_use: Vec<String> = adoptions.keys().cloned().collect();
    for mut row in store::of_former_tenant(tx, tenant).await? {
        row.tenant_id = Some(tenant);
        row.former_tenant_id = None;

        if row.retained_because != Some(RetentionReason::Unclaimed) || row.is_deprovisioning() {
            store::save(tx, &row).await?;
        } else if names_in_use.contains(&row.name) {
            // The tenant has another copy of this resource, so an operator must choose.
            row.retained_because = Some(RetentionReason::Disputed);
            store::save(tx, &row).await?;
        } else {
            names_in_use.push(row.name.clone());
            row.make_current();
            row.tier = Some(tenants::find(tx, tenant).await?.tier);
            // This is the only copy of the tenant's data, so a rollback must not destroy it.
            row.keep_if_undone = true;
            operation::start(tx, &mut row, Action::Restore).await?;
        }
    }
    Ok(())
}
