//! Pools: the one instance of a resource that tenants share.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{self, Failure, Handlers, Lane};
use foundation::{Error, Result};
use tenants::{Placement, Tier};
use tokio_util::sync::CancellationToken;

use crate::{
    Action, Definition, Progress, Provisioning, Resource, ResourceStatus, calls, operation,
    rollouts, store,
};

/// What has to be done to one pool.
pub struct PoolPlan {
    pub name: String,
    /// The version it has, if it exists.
    pub from: Option<String>,
    pub to: String,
    /// False while it waits for a webhook's callback, which only a serving node can take.
    pub is_done: bool,
    has_begun: bool,
}

impl Provisioning {
    /// For bootstrap: the pools that are missing, unless lazy, or behind, unless in a rollout.
    pub async fn plan_pools(&self) -> Result<Vec<PoolPlan>, Failure> {
        let mut plans = Vec::new();
        for definition in self.definitions.iter() {
            let name = &definition.name;
            let wanted = match store::pool(&self.cx.db, name).await? {
                Some(_) => !rollouts::is_under_way(&self.cx.db, name).await?,
                None => !definition.config.lazy && self.tiers.iter().any(|(_, t)| pools(t, name)),
            };
            if wanted {
                plans.extend(self.plan_pool(definition).await?);
            }
        }
        Ok(plans)
    }

    /// The pools that a tenant on `tier` would have to wait for.
    pub(crate) async fn plan_missing_pools(&self, tier: &Tier) -> Result<Vec<PoolPlan>, Failure> {
        let mut plans = Vec::new();
        for definition in self.definitions.iter().filter(|d| pools(tier, &d.name)) {
            plans.extend(self.plan_pool(definition).await?.filter(|plan| plan.from.is_none()));
        }
        Ok(plans)
    }

    async fn plan_pool(&self, definition: &Definition) -> Result<Option<PoolPlan>, Failure> {
        let name = definition.name.clone();
        let named = |failure| Failure::permanent(format!("the pool {name}: {failure}"));
        let to = self.current_version(definition).await.map_err(named)?;
        let pool = store::pool(&self.cx.db, &name).await?;
        if let Some(pool) = pool.as_ref().filter(|pool| pool.is_usable())
            && let Some(database) = &definition.database
        {
            database.audit(&self.instance(pool).await?).await.map_err(named)?;
        }
        let is_settled = pool.as_ref().is_some_and(|pool| pool.status == ResourceStatus::Ready);
        let from = pool.and_then(|pool| pool.version);
        let is_current = is_settled && from.as_ref() == Some(&to);
        Ok((!is_current).then_some(PoolPlan { name, from, to, is_done: false, has_begun: false }))
    }

    /// Carries `plans` out through outbox jobs, so that no two runs or nodes make a pool at once.
    pub async fn apply_pools(&self, plans: &mut [PoolPlan]) -> Result<(), Failure> {
        let mut handlers = Handlers::default();
        self.register(&mut handlers);
        let stop = CancellationToken::new();
        let working = outbox::run(self.cx.db.clone(), handlers, &[Lane::Pools], stop.clone());
        let watching = async {
            let _stop_afterwards = stop.drop_guard_ref();
            while self.advance_pools(plans).await? {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            Ok(())
        };
        tokio::join!(working, watching).1
    }

    /// Starts what can start, and gives whether anything is worth waiting for.
    async fn advance_pools(&self, plans: &mut [PoolPlan]) -> Result<bool, Failure> {
        let (mut unfinished, mut is_working) = (Vec::new(), false);
        for plan in plans.iter_mut().filter(|plan| !plan.is_done) {
            let definition = self.definition(&plan.name)?;
            if !definition.config.depends_on.iter().any(|name| unfinished.contains(name)) {
                let pool = self.advance_pool(definition, plan).await?;
                match Progress::of(&pool) {
                    Progress::Done => plan.is_done = true,
                    Progress::Failed { cause } => {
                        return Err(Failure::permanent(format!("cannot make the pool {cause}")));
                    }
                    _ => is_working |= !calls::awaits_callback(&self.cx, pool.id).await?,
                }
            }
            unfinished.extend((!plan.is_done).then(|| plan.name.clone()));
        }
        Ok(is_working)
    }

    async fn advance_pool(&self, definition: &Definition, plan: &mut PoolPlan) -> Result<Resource> {
        let fresh = !std::mem::replace(&mut plan.has_begun, true);
        let mut tx = self.cx.db.begin().await?;
        store::lock_pool(&mut tx, &plan.name).await?;
        let mut pool = self.ensure_pool(&mut tx, definition, fresh).await?;
        let is_behind = pool.version.as_ref() != Some(&plan.to) || pool.has_failed();
        if fresh && is_behind && !pool.is_busy() {
            operation::start(&mut tx, &mut pool, Action::Update).await?;
        }
        tx.commit().await.map(|()| pool)
    }

    /// The pool, which is being made if it does not exist.
    ///
    /// Unless it is usable it stays locked, so that its job sees every tenant that waits for it.
    pub(crate) async fn ensure_pool(
        &self,
        tx: &mut Tx,
        of: &Definition,
        fresh: bool,
    ) -> Result<Resource> {
        if let Some(pool) = store::pool(tx, &of.name).await?.filter(Resource::is_usable) {
            return Ok(pool);
        }
        store::insert_pool(tx, &Resource::pool(&of.name, of.config.driver, tx.now())).await?;
        let mut pool =
            store::lock_pool(tx, &of.name).await?.ok_or_else(|| Error::not_found("pool"))?;
        if !pool.is_usable() {
            let begun = pool.status != ResourceStatus::Pending;
            operation::pursue(tx, &mut pool, Action::Provision, begun, fresh).await?;
        }
        Ok(pool)
    }
}

fn pools(tier: &Tier, name: &str) -> bool {
    tier.resources.get(name) == Some(&Placement::Pool)
}
