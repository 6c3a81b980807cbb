//! Tracks unprotected tables: tables without a `tenant_id` in a pool, which tenants share.
//!
//! Every tenant of the pool can read such a table, so a migration that would add one is rejected.
//! A pool can still have some, because an older release allowed them or because `shared_tables` has
//! changed. They are recorded in the pool's registry row. The console shows them from there, and
//! later migrations tolerate them.

use foundation::outbox::Failure;

use crate::definition::ResourceDefinition;
use crate::registry::store;
use crate::{Provisioning, Resource, ResourceStatus};

impl Provisioning {
    /// Records each pool's unprotected tables in the registry, and returns a warning for each
    /// table. The record of a pool that cannot be reached stays as it is.
    pub async fn review_pools(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for definition in self.definitions.iter() {
            let name = &definition.name;
            match self.record_unprotected_tables(definition).await {
                Ok(problems) => {
                    for problem in problems {
                        warnings.push(format!("the pool {name}: {problem}"));
                    }
                }
                Err(failure) => tracing::debug!(%failure, "cannot review the pool {name}"),
            }
        }
        warnings
    }

    /// The unprotected tables that the registry has recorded, as pairs of pool name and table name.
    pub async fn known_unprotected_tables(&self) -> foundation::Result<Vec<(String, String)>> {
        let mut tables = Vec::new();
        for pool in store::pools(&self.cx.db).await? {
            for table in pool.unprotected_tables.iter() {
                tables.push((pool.name.clone(), table.clone()));
            }
        }
        Ok(tables)
    }

    /// Describes each unprotected table of the resource's pool, and changes nothing.
    pub(super) async fn describe_unprotected_tables(
        &self,
        definition: &ResourceDefinition,
    ) -> Result<Vec<String>, Failure> {
        let Some(pool) = self.usable_database_pool(definition).await? else {
            return Ok(Vec::new());
        };
        let instance = self.load_instance(&pool).await?;
        let tables = self.database_of(&pool)?.unprotected_tables(&instance).await?;
        Ok(tables.iter().map(|table| table.describe()).collect())
    }

    /// Describes each unprotected table of the resource's pool, and records them in the pool's row.
    pub(super) async fn record_unprotected_tables(
        &self,
        definition: &ResourceDefinition,
    ) -> Result<Vec<String>, Failure> {
        let Some(pool) = self.usable_database_pool(definition).await? else {
            return Ok(Vec::new());
        };
        let instance = self.load_instance(&pool).await?;
        let tables = self.database_of(&pool)?.unprotected_tables(&instance).await?;

        let table_names: Vec<_> = tables.iter().map(|table| table.name.clone()).collect();
        if table_names != *pool.unprotected_tables {
            let mut tx = self.cx.db.begin().await?;
            // Nothing is recorded while an update is running or has failed. Otherwise a table that
            // the update was rejected for would be tolerated on the next attempt.
            if let Some(mut locked) = store::lock_pool(&mut tx, &definition.name).await?
                && locked == pool
                && locked.status == ResourceStatus::Ready
            {
                locked.unprotected_tables.0 = table_names;
                store::save(&mut tx, &locked).await?;
            }
            tx.commit().await?;
        }
        Ok(tables.iter().map(|table| table.describe()).collect())
    }

    /// The resource's pool, if the resource is a database and the pool has been created.
    async fn usable_database_pool(
        &self,
        definition: &ResourceDefinition,
    ) -> foundation::Result<Option<Resource>> {
        let pool = store::pool(&self.cx.db, &definition.name).await?;
        Ok(pool.filter(|pool| pool.is_usable() && definition.database.is_some()))
    }
}
