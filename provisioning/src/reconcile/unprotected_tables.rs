//! Keeping track of the pool tables that do not keep tenants apart.
//!
//! A migration that would add such a table is refused. A pool may still have some, from before
//! that rule or because `shared_tables` has changed. They are noted on the pool's row, where the
//! console shows them and later migrations tolerate them.

use foundation::outbox::Failure;

use crate::{Definition, Provisioning, Resource, ResourceStatus, store};

impl Provisioning {
    /// Notes each pool's unprotected tables, and describes them. A pool that cannot be reached
    /// keeps its note.
    pub async fn review_pools(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for definition in self.definitions.iter() {
            let name = &definition.name;
            match self.review_pool(definition).await {
                Ok(found) => {
                    problems
                        .extend(found.iter().map(|problem| format!("the pool {name}: {problem}")));
                }
                Err(failure) => tracing::debug!(%failure, "cannot review the pool {name}"),
            }
        }
        problems
    }

    /// What was noted by the last review, as the names of each pool and its table.
    pub async fn known_unprotected_tables(&self) -> foundation::Result<Vec<(String, String)>> {
        let mut found = Vec::new();
        for pool in store::pools(&self.cx.db).await? {
            let tables = pool.unprotected_tables.iter();
            found.extend(tables.map(|table| (pool.name.clone(), table.clone())));
        }
        Ok(found)
    }

    /// Describes the pool's unprotected tables, and changes nothing.
    pub(crate) async fn unprotected_tables(&self, of: &Definition) -> Result<Vec<String>, Failure> {
        let Some(pool) = self.database_pool(of).await? else { return Ok(Vec::new()) };
        let instance = self.instance(&pool).await?;
        let found = self.database_of(&pool)?.unprotected_tables(&instance).await?;
        Ok(found.iter().map(|table| table.describe()).collect())
    }

    pub(crate) async fn review_pool(&self, of: &Definition) -> Result<Vec<String>, Failure> {
        let Some(pool) = self.database_pool(of).await? else { return Ok(Vec::new()) };
        let instance = self.instance(&pool).await?;
        let found = self.database_of(&pool)?.unprotected_tables(&instance).await?;
        let tables: Vec<_> = found.iter().map(|found| found.table.clone()).collect();
        if tables != *pool.unprotected_tables {
            let mut tx = self.cx.db.begin().await?;
            // A table of a refused or unfinished update must not become a tolerated one.
            let is_settled = |now: &Resource| *now == pool && now.status == ResourceStatus::Ready;
            if let Some(mut pool) = store::lock_pool(&mut tx, &of.name).await?.filter(is_settled) {
                pool.unprotected_tables.0 = tables;
                store::save(&mut tx, &pool).await?;
            }
            tx.commit().await?;
        }
        Ok(found.iter().map(|table| table.describe()).collect())
    }

    async fn database_pool(&self, of: &Definition) -> foundation::Result<Option<Resource>> {
        let pool = store::pool(&self.cx.db, &of.name).await?;
        Ok(pool.filter(|pool| pool.is_usable() && of.database.is_some()))
    }
}
