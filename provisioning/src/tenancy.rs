//! Provisioning's part in a tenant's workflows.
//!
//! Each function compares the registry with what is wanted, starts what can start and says how
//! far things are. The caller holds the tenant's lock, and calls again at each resource event.
//! `fresh` is true for the first call of an attempt, which starts over whatever has failed.

use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::{Actor, Result, TenantId};
use tenants::{Placement, Tier};

use crate::events::{Change, ResourceChanged};
use crate::{Action, Provisioning, Resource, ResourceStatus, operation, store};

/// How far work that takes a while has come.
#[derive(Debug)]
pub enum Progress {
    Done,
    Waiting,
    /// An attempt has failed, and the one with this number follows by itself.
    Retrying {
        cause: String,
        attempt: i32,
    },
    /// It needs an admin. What was started in the same transaction still runs.
    Failed {
        cause: String,
    },
}

impl Progress {
    /// Of two parts of the work, the one that says more about the whole.
    pub(crate) fn and(self, other: Self) -> Self {
        let weight = |progress: &Self| match progress {
            Self::Done => 0,
            Self::Waiting => 1,
            Self::Retrying { .. } => 2,
            Self::Failed { .. } => 3,
        };
        if weight(&other) > weight(&self) { other } else { self }
    }

    /// Of the operation that `resource` is in, or has failed in.
    pub(crate) fn of(resource: &Resource) -> Self {
        match (resource.status, &resource.error) {
            (ResourceStatus::Failed, _) => Self::Failed { cause: resource.cause() },
            (ResourceStatus::Ready, _) => Self::Done,
            (_, None) => Self::Waiting,
            (_, Some(_)) => {
                Self::Retrying { cause: resource.cause(), attempt: resource.attempts + 1 }
            }
        }
    }
}

impl Provisioning {
    /// Gives the tenant each resource of `tier`.
    pub async fn provision(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        tier: &Tier,
        fresh: bool,
    ) -> Result<Progress, Failure> {
        let rows = store::of_tenant(tx, tenant).await?;
        let mut progress = Progress::Done;
        for (name, &placement) in &tier.resources {
            let driver = self.definition(name)?.config.driver;
            let row =
                rows.iter().find(|row| row.name == *name && row.placement == placement).cloned();
            let row = row
                .unwrap_or_else(|| Resource::new(Some(tenant), name, driver, placement, tx.now()));
            progress = progress.and(self.provide(tx, row, fresh).await?);
        }
        Ok(progress)
    }

    async fn provide(&self, tx: &mut Tx, mut row: Resource, fresh: bool) -> Result<Progress> {
        if row.is_usable() {
            return Ok(Progress::Done);
        }
        if row.is_busy() || (row.status == ResourceStatus::Failed && !fresh) {
            return Ok(Progress::of(&row));
        }
        if row.placement != Placement::Pool {
            return operation::start(tx, &mut row, Action::Provision)
                .await
                .map(|()| Progress::Waiting);
        }
        let pool = self.ensure_pool(tx, &row.name, fresh).await?;
        if !pool.is_usable() {
            return store::save(tx, &row).await.map(|()| Progress::of(&pool));
        }
        // Joining a pool of databases is only this row.
        row.begin(Action::Provision, tx.now());
        (row.version, row.attempts) = (pool.version, 1);
        row.end(None, tx.now());
        store::save(tx, &row).await?;
        tx.record(&Actor::System, ResourceChanged::new(Change::Joined, &row))
            .await
            .map(|()| Progress::Done)
    }

    /// Removes every resource of the tenant, and its rows in pools.
    pub async fn tear_down(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        fresh: bool,
    ) -> Result<Progress, Failure> {
        let mut progress = Progress::Done;
        for mut row in store::of_tenant(tx, tenant).await? {
            if row.status == ResourceStatus::Pending {
                store::delete(tx, row.id).await?;
                continue;
            }
            if row.action != Action::Deprovision || (fresh && !row.is_busy()) {
                operation::start(tx, &mut row, Action::Deprovision).await?;
            }
            progress = progress.and(Progress::of(&row));
        }
        Ok(progress)
    }
}
