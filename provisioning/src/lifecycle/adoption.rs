//! Resources that a tenant had before we had the tenant.

use std::collections::BTreeMap;

use foundation::db::Tx;
use foundation::{Actor, Invalid, Result, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Placement;

use crate::drivers::{MAX_VALUES_BYTES, Report};
use crate::events::{Change, ResourceChanged};
use crate::{
    Action, DriverKind, Provisioning, RetentionReason, Role, Values, operation, rollouts, store,
};

/// Behind every real version, so that the next rollout takes it.
const UNKNOWN_VERSION: &str = "adopted";

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Adopted {
    outputs: Values,
    secrets: Values,
    version: Option<String>,
}

pub type Adoptions = BTreeMap<String, Adopted>;

impl Provisioning {
    /// Where each adopted database is. No two tenants may have one.
    pub fn adopted_databases(&self, given: &Adoptions) -> Vec<String> {
        let place = |(name, adopted): (&String, &Adopted)| match self
            .definition(name)
            .ok()?
            .config
            .driver
        {
            DriverKind::Postgres => adopted.secrets.get("url").map(ToString::to_string),
            DriverKind::Sqlite => adopted.outputs.get("path").map(ToString::to_string),
            DriverKind::Command | DriverKind::Webhook => None,
        };
        given.iter().filter_map(place).collect()
    }

    pub fn check_adoptions(&self, tier: &str, given: &Adoptions, invalid: &mut Invalid) {
        let Ok(tier) = self.tiers.get(tier) else { return };
        for (name, adopted) in given {
            let Some((placement, definition)) =
                tier.resources.get(name).zip(self.definition(name).ok())
            else {
                invalid.add(format!("resources.{name}"), "is no resource of the tier");
                continue;
            };
            let why = match definition.config.driver {
                _ if *placement == Placement::Pool && !definition.config.per_tenant => {
                    "is a pool, which the tenant joins by its id; leave it out".to_owned()
                }
                DriverKind::Postgres if !adopted.secrets.contains_key("url") => {
                    "needs secrets.url".to_owned()
                }
                DriverKind::Sqlite if !adopted.outputs.contains_key("path") => {
                    "needs outputs.path".to_owned()
                }
                _ if serde_json::to_vec(adopted)
                    .map_or(true, |json| json.len() > MAX_VALUES_BYTES) =>
                {
                    "must be at most 256 KiB".to_owned()
                }
                _ => match adopted.version.as_deref().map(rollouts::check_version) {
                    Some(Err(why)) => format!("its version {why}"),
                    _ => continue,
                },
            };
            invalid.add(format!("resources.{name}"), why);
        }
    }

    /// Puts them in the registry as ready, so that the onboarding makes only the others.
    pub async fn adopt_all(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &str,
        given: &Adoptions,
    ) -> Result<()> {
        for (name, placement) in &self.tiers.get(tier)?.resources {
            let Some(Adopted { outputs, secrets, version }) = given.get(name) else { continue };
            let mut row =
                self.definition(name)?.row_for(tenant, tier, *placement, Role::Current, tx.now());
            row.is_foreign = !row.driver.is_custom();
            let version = version.clone().or(Some(UNKNOWN_VERSION.to_owned()));
            let (outputs, secrets) = (Some(outputs.clone()), Some(secrets.clone()));
            self.take_report(&mut row, Report { version, outputs, secrets, ..Report::default() })?;
            row.make_ready(tx.now());
            store::save(tx, &row).await?;
            tx.record(&Actor::System, ResourceChanged::new(Change::Ready, &row)).await?;
        }
        claim_retained(tx, tenant, given).await
    }
}

/// Gives a tenant that was missing from a restored registry what `reconcile` has kept for it.
async fn claim_retained(tx: &mut Tx, tenant: TenantId, given: &Adoptions) -> Result<()> {
    let mut taken: Vec<String> = given.keys().cloned().collect();
    for mut row in store::left_by(tx, tenant).await? {
        row.tenant_id = Some(tenant);
        row.former_tenant_id = None;
        if row.retained_because != Some(RetentionReason::Unclaimed) || row.is_leaving() {
            store::save(tx, &row).await?;
        } else if taken.contains(&row.name) {
            row.retained_because = Some(RetentionReason::Disputed);
            store::save(tx, &row).await?;
        } else {
            taken.push(row.name.clone());
            row.make_current();
            row.tier = Some(tenants::find(tx, tenant).await?.tier);
            row.keep_if_undone = true;
            operation::start(tx, &mut row, Action::Restore).await?;
        }
    }
    Ok(())
}
