//! Creates and updates pools. A pool is the one instance of a resource that tenants share.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{self, Failure, Handlers, Lane};
use foundation::{Error, Result};
use tenants::{Placement, Tier};
use tokio_util::sync::CancellationToken;

use super::{calls, operation};
use crate::definition::ResourceDefinition;
use crate::registry::store;
use crate::{Action, Progress, Provisioning, Resource, ResourceStatus, rollouts};

/// How often `apply_pools` checks whether the pools' jobs have finished.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A pool that must be created or updated.
pub struct PoolPlan {
    pub name: String,
    /// The version that the pool has, or `None` if it does not exist yet.
    pub from: Option<String>,
    pub to: String,
    /// Set by `apply_pools`. It stays false if the pool waits for a webhook provisioner's callback,
    /// because only a running server can receive that.
    pub is_done: bool,
    has_started: bool,
}

impl Provisioning {
    /// The pools that bootstrap must create or update.
    ///
    /// A missing pool is left out if it is `lazy`, or if no tier uses it. An existing pool is left
    /// out while its resource has an unfinished rollout, which updates the pool last.
    pub async fn plan_pools(&self) -> Result<Vec<PoolPlan>, Failure> {
        let mut plans = Vec::new();
        for definition in self.definitions.iter() {
            let name = &definition.name;
            let is_wanted = match store::pool(&self.cx.db, name).await? {
                Some(_) => !rollouts::is_unfinished(&self.cx.db, name).await?,
                None => {
                    !definition.config.lazy
                        && self.tiers.iter().any(|(_, tier)| uses_pool(tier, name))
                }
            };
            if is_wanted {
                plans.extend(self.plan_pool(definition).await?);
            }
        }
        Ok(plans)
    }

    /// The pools that `tier` uses, and that do not exist yet.
    pub(crate) async fn plan_missing_pools(&self, tier: &Tier) -> Result<Vec<PoolPlan>, Failure> {
        let mut plans = Vec::new();
        for definition in self.definitions.iter() {
            if uses_pool(tier, &definition.name)
                && let Some(plan) = self.plan_pool(definition).await?
                && plan.from.is_none()
            {
                plans.push(plan);
            }
        }
        Ok(plans)
    }

    /// Returns `None` if the pool is ready and has the current version.
    async fn plan_pool(
        &self,
        definition: &ResourceDefinition,
    ) -> Result<Option<PoolPlan>, Failure> {
        let name = definition.name.clone();
        let with_name = |failure| Failure::permanent(format!("the pool {name}: {failure}"));
        let to = self.current_version(definition).await.map_err(with_name)?;

        let pool = store::pool(&self.cx.db, &name).await?;
        if let Some(pool) = &pool
            && pool.is_usable()
            && let Some(database) = &definition.database
        {
            let instance = self.load_instance(pool).await?;
            database.check_migrations(&instance).await.map_err(with_name)?;
        }

        let is_ready = pool.as_ref().is_some_and(|pool| pool.status == ResourceStatus::Ready);
        let from = pool.and_then(|pool| pool.version);
        if is_ready && from.as_ref() == Some(&to) {
            return Ok(None);
        }
        Ok(Some(PoolPlan { name, from, to, is_done: false, has_started: false }))
    }

    /// Creates and updates the pools in `plans`, and waits for the work to end.
    ///
    /// The work goes through outbox jobs, which this function runs itself. That way two bootstraps,
    /// or a bootstrap and a running node, never work on the same pool at once.
    pub async fn apply_pools(&self, plans: &mut [PoolPlan]) -> Result<(), Failure> {
        let mut handlers = Handlers::default();
        self.register(&mut handlers);
        let stop = CancellationToken::new();
        let workers = outbox::run(self.cx.db.clone(), handlers, &[Lane::Pools], stop.clone());

        let poll_until_done = async {
            let _stop_workers_on_exit = stop.drop_guard_ref();
            while self.advance_pools(plans).await? {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            Ok(())
        };
        let (_, result) = tokio::join!(workers, poll_until_done);
        result
    }

    /// Starts the work on each pool whose dependencies are done. Returns whether any work is still
    /// running that can finish without a callback.
    async fn advance_pools(&self, plans: &mut [PoolPlan]) -> Result<bool, Failure> {
        let mut unfinished = Vec::new();
        let mut is_working = false;
        for plan in plans.iter_mut().filter(|plan| !plan.is_done) {
            let definition = self.definition(&plan.name)?;
            let waits_for_dependency =
                definition.config.depends_on.iter().any(|name| unfinished.contains(name));
            if !waits_for_dependency {
                let pool = self.advance_pool(definition, plan).await?;
                match Progress::of(&pool) {
                    Progress::Done => plan.is_done = true,
                    Progress::Failed { cause } => {
                        return Err(Failure::permanent(format!("cannot make the pool {cause}")));
                    }
                    _ => is_working |= !calls::awaits_callback(&self.cx, pool.id).await?,
                }
            }
            if !plan.is_done {
                unfinished.push(plan.name.clone());
            }
        }
        Ok(is_working)
    }

    /// Returns the pool's row. The first call for a plan also starts the pool's creation or update.
    async fn advance_pool(
        &self,
        definition: &ResourceDefinition,
        plan: &mut PoolPlan,
    ) -> Result<Resource> {
        let is_first_call = !plan.has_started;
        plan.has_started = true;

        let mut tx = self.cx.db.begin().await?;
        store::lock_pool(&mut tx, &plan.name).await?;
        let mut pool = self.ensure_pool(&mut tx, definition, is_first_call).await?;
        let needs_update = pool.version.as_ref() != Some(&plan.to) || pool.has_failed();
        if is_first_call && needs_update && !pool.is_busy() {
            operation::start(&mut tx, &mut pool, Action::Update).await?;
        }
        tx.commit().await?;
        Ok(pool)
    }

    /// Returns the pool's row, and starts creating the pool if it does not exist.
    ///
    /// If the pool is not usable yet, its row stays locked until `tx` ends. The pool's job needs
    /// that lock to finish, so it cannot miss a tenant that starts waiting for the pool in `tx`.
    pub(crate) async fn ensure_pool(
        &self,
        tx: &mut Tx,
        definition: &ResourceDefinition,
        retry_failed: bool,
    ) -> Result<Resource> {
        let name = &definition.name;
        if let Some(pool) = store::pool(tx, name).await?.filter(Resource::is_usable) {
            return Ok(pool);
        }

        let new_pool = Resource::new_pool(name, definition.config.driver, tx.now());
        store::insert_pool(tx, &new_pool).await?;
        let mut pool = store::lock_pool(tx, name).await?.ok_or_else(|| Error::not_found("pool"))?;
        if !pool.is_usable() {
            let has_started = pool.status != ResourceStatus::Pending;
            operation::ensure_action(tx, &mut pool, Action::Provision, has_started, retry_failed)
                .await?;
        }
        Ok(pool)
    }
}

fn uses_pool(tier: &Tier, resource: &str) -> bool {
    tier.resources.get(resource) == Some(&Placement::Pool)
}
