//! Converts a registry row into the [`Instance`] that a driver works on, and stores the driver's
//! report in the row.

use foundation::Result;
use foundation::outbox::Failure;

use super::store;
use crate::drivers::{Instance, Observation, Report};
use crate::{Provisioning, Resource, Values};

impl Provisioning {
    /// If `row` is a tenant's share of `pool`, adds the pool's outputs and version to it.
    ///
    /// A share's row does not store copies of those, so that updating a pool changes one row
    /// however many tenants use it. A share's own outputs override the pool's.
    pub(super) fn merge_with_pool(&self, mut row: Resource, pool: Option<&Resource>) -> Resource {
        let Some(pool) = pool else { return row };
        if !row.is_pool_share() {
            return row;
        }

        if row.version.is_some()
            && let Ok(definition) = self.definition(&row.name)
            && definition.inherits_from_pool(&row)
        {
            row.version.clone_from(&pool.version);
        }
        row.outputs.0 = pool.outputs.0.clone().into_iter().chain(row.outputs.0).collect();
        row
    }

    /// Returns `row` as a driver sees it: merged with its pool, and with its secrets decrypted.
    pub(crate) async fn load_instance(&self, row: &Resource) -> Result<Instance> {
        let pool =
            if row.is_pool_share() { store::pool(&self.cx.db, &row.name).await? } else { None };

        // The row comes last, so that a share's own secrets override the pool's.
        let mut secrets = Values::new();
        for owner in pool.iter().chain([row]) {
            if let Some(sealed) = &owner.secrets {
                secrets.extend(self.cx.data_key.open::<Values>(&sealing_purpose(owner), sealed)?);
            }
        }

        let merged = self.merge_with_pool(row.clone(), pool.as_ref());
        Ok(Instance {
            id: row.id,
            storage_id: pool.map_or(row.id, |pool| pool.id),
            tenant_id: row.tenant_id,
            is_deprovisioning: row.is_deprovisioning(),
            role: row.role,
            retained_because: row.retained_because,
            stamps: merged.stamps.0,
            unprotected_tables: merged.unprotected_tables.0,
            name: merged.name,
            placement: row.placement,
            version: merged.version,
            outputs: merged.outputs.0,
            secrets,
        })
    }

    /// Reads the witness record (the record that a database keeps about itself) from `row`'s
    /// database, and fails if the record disagrees with the registry.
    ///
    /// Returns `None` if the database does not exist.
    pub(crate) async fn verify_witness(
        &self,
        row: &Resource,
    ) -> Result<Option<Observation>, Failure> {
        let instance = self.load_instance(row).await?;
        let observation = self.database_of(row)?.observe(&instance).await?;
        if let Some(observation) = &observation {
            observation.require_agreement(&instance)?;
        }
        Ok(observation)
    }

    /// Copies a driver's report into `row`. Fields that the report leaves out stay as they are.
    pub(crate) fn apply_report(&self, row: &mut Resource, report: Report) -> Result<()> {
        if let Some(version) = report.version {
            row.version = Some(version);
        }
        if let Some(tables) = report.unprotected_tables {
            row.unprotected_tables.0 = tables;
        }
        if let Some(outputs) = report.outputs {
            row.outputs.0 = outputs;
        }
        if let Some(secrets) = report.secrets {
            row.secrets = Some(self.cx.data_key.seal(&sealing_purpose(row), &secrets)?);
        }
        Ok(())
    }
}

/// The purpose contains the row's id, so that sealed secrets cannot be opened as another row's.
fn sealing_purpose(row: &Resource) -> String {
    format!("secrets of the resource {}", row.id)
}
