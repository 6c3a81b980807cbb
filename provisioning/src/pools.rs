//! Pools: the one instance of a resource that tenants share.

use std::collections::BTreeSet;

use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::{Error, Result};
use tenants::Placement;

use crate::{Action, Progress, Provisioning, Resource, ResourceStatus, operation, store};

/// What bootstrap has to do to one pool.
pub struct PoolPlan {
    pub name: String,
    /// The version it has, if it exists.
    pub from: Option<String>,
    pub to: String,
}

impl Provisioning {
    /// The pools that are missing or behind the config.
    pub async fn plan_pools(&self) -> Result<Vec<PoolPlan>, Failure> {
        let placements = self.tiers.iter().flat_map(|(_, tier)| &tier.resources);
        let names: BTreeSet<_> =
            placements.filter(|r| *r.1 == Placement::Pool).map(|r| r.0).collect();
        let mut plans = Vec::new();
        for name in names {
            let to = self.definition(name)?.driver.version().await;
            let to = to.map_err(|failure| Failure::permanent(format!("{name}: {failure}")))?;
            let pool = store::pool(&self.cx.db, name).await?;
            let settled = pool.as_ref().is_some_and(|pool| pool.status == ResourceStatus::Ready);
            let from = pool.and_then(|pool| pool.version);
            if !settled || from.as_ref() != Some(&to) {
                plans.push(PoolPlan { name: name.clone(), from, to });
            }
        }
        Ok(plans)
    }

    /// Starts what `plans` call for, and says how far it is. `fresh` is for the first call.
    pub async fn apply_pools(&self, plans: &[PoolPlan], fresh: bool) -> Result<Progress> {
        let mut progress = Progress::Done;
        for plan in plans {
            let mut tx = self.cx.db.begin().await?;
            store::lock_pool(&mut tx, &plan.name).await?;
            let mut pool = self.ensure_pool(&mut tx, &plan.name, fresh).await?;
            let behind = pool.version.as_ref() != Some(&plan.to) || pool.error.is_some();
            if fresh && behind && !pool.is_busy() {
                operation::start(&mut tx, &mut pool, Action::Update).await?;
            }
            tx.commit().await?;
            progress = progress.and(Progress::of(&pool));
        }
        Ok(progress)
    }

    /// The pool, which is being made if it does not exist.
    ///
    /// Unless it is usable it stays locked, so that its job sees every tenant that waits for it.
    pub(crate) async fn ensure_pool(
        &self,
        tx: &mut Tx,
        name: &str,
        fresh: bool,
    ) -> Result<Resource> {
        if let Some(pool) = store::pool(tx, name).await?.filter(Resource::is_usable) {
            return Ok(pool);
        }
        let driver = self.definition(name)?.config.driver;
        store::insert_pool(tx, &Resource::new(None, name, driver, Placement::Pool, tx.now()))
            .await?;
        let mut pool = store::lock_pool(tx, name).await?.ok_or_else(|| Error::not_found("pool"))?;
        let failed = pool.status == ResourceStatus::Failed && !pool.is_usable();
        if pool.status == ResourceStatus::Pending || (failed && fresh) {
            operation::start(tx, &mut pool, Action::Provision).await?;
        }
        Ok(pool)
    }
}
