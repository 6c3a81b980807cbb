//! Provisioning: the drivers that make tenants' resources, and the registry that finds them.
//!
//! Workflows never call a driver. They mark what a registry row needs, in their own transaction;
//! a job per resource runs the driver, and its event wakes the workflow.
//!
//! Nothing is destroyed at once: what a tenant leaves is closed to writes and retained for a while
//! (`retention`). And the registry is not trusted alone: each database records in itself what last
//! touched it (`stamps`), and `reconcile` compares the two.

mod adoption;
mod api;
mod calls;
mod config;
mod diagnosis;
pub mod drivers;
pub mod events;
mod operation;
mod plan;
mod pools;
mod progress;
mod protection;
pub mod reconcile;
mod registry;
mod rehearsal;
mod relocation;
mod resource;
mod retention;
mod revival;
pub mod rollouts;
mod stamping;
mod stamps;
mod store;
mod teardown;
mod tenancy;

use std::sync::Arc;

use foundation::outbox::Handlers;
use foundation::{Context, Error, Result};
use tenants::Tiers;
use utoipa_axum::router::OpenApiRouter;

pub use adoption::{Adopted, Adoptions};
pub use api::ResourceLog;
pub use config::{ResourceConfig, ResourceConfigs};
pub use plan::{Change, ChangeKind, ResourcePlan};
pub use pools::PoolPlan;
pub use progress::Progress;
pub use rehearsal::{Trial, Verdict};
pub use resource::{
    Action, DriverKind, Resource, ResourceId, ResourceStatus, RetentionReason, Role, Values,
};
pub use retention::hold_after_restore;
pub use store::ResourceFilter;
pub use teardown::{Removed, Retained, Teardown, describe_belongings};

use crate::drivers::{DatabaseAdmin, Driver, Host};

#[derive(Clone)]
pub struct Provisioning {
    cx: Context,
    tiers: Tiers,
    /// Each comes after those it depends on.
    definitions: Arc<[Definition]>,
    auditor: Option<Arc<dyn reconcile::Auditor>>,
}

/// A resource of the config, with the driver made from it.
struct Definition {
    name: String,
    config: ResourceConfig,
    driver: Arc<dyn Driver>,
    /// Absent for the operator's own provisioners, whose instances we cannot look into.
    database: Option<Arc<dyn DatabaseAdmin>>,
}

impl Definition {
    /// Whether `row` is a share that has nothing of its own: its pool's version is its version.
    fn follows_pool(&self, row: &Resource) -> bool {
        row.is_share() && !self.config.per_tenant
    }

    /// The operator's provisioners have no action that closes an instance. One that does not know
    /// its pool's tenants hears only of their moves.
    fn is_called_for(&self, row: &Resource, action: Action) -> bool {
        if !self.config.driver.is_custom() {
            return !row.is_foreign;
        }
        action == Action::Move || (action != Action::Close && !self.follows_pool(row))
    }
}

impl Provisioning {
    /// `wrap` sees each driver, so that a test can put faults in its way.
    pub fn new(
        cx: Context,
        tiers: Tiers,
        configs: &ResourceConfigs,
        host: &Host,
        wrap: &dyn Fn(Arc<dyn Driver>) -> Arc<dyn Driver>,
    ) -> Result<Self> {
        let mut definitions = Vec::new();
        for (name, config) in configs.in_order() {
            let built = drivers::build(&cx, host, name, config)?;
            definitions.push(Definition {
                name: name.to_owned(),
                config: config.clone(),
                driver: wrap(built.driver),
                database: built.database,
            });
        }
        Ok(Self { cx, tiers, definitions: definitions.into(), auditor: None })
    }

    pub fn with_auditor(self, auditor: Arc<dyn reconcile::Auditor>) -> Self {
        Self { auditor: Some(auditor), ..self }
    }

    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, operation::run);
        handlers.on(self, retention::expire);
        handlers.on(self, stamping::run);
        handlers.on(self, rollouts::roll);
        handlers.on(self, reconcile::survey);
        handlers.on(self, reconcile::inspect);
    }

    /// The route that webhook provisioners call back.
    pub fn endpoints(&self) -> axum::Router {
        calls::routes().with_state(self.clone())
    }

    pub async fn sweep(&self) -> Result<()> {
        self.cx.db.sweep("reconciliations", "id").await
    }

    fn definition(&self, name: &str) -> Result<&Definition> {
        let gone = || format!("The resource {name} is not in this node's config.");
        let found = self.definitions.iter().find(|definition| definition.name == name);
        found.ok_or_else(|| Error::conflict("resource_missing", gone()))
    }

    /// The means to look into `row`'s database, unless its name now stands for another driver.
    fn database_of(&self, row: &Resource) -> Result<&dyn DatabaseAdmin> {
        let definition = self.definition(&row.name)?;
        let database = definition.database.as_deref();
        database.filter(|_| definition.config.driver == row.driver).ok_or_else(|| {
            let detail = format!("This node's config has no {} resource {}.", row.driver, row.name);
            Error::conflict("resource_missing", detail)
        })
    }
}

pub fn api_routes() -> OpenApiRouter<Provisioning> {
    api::routes().merge(rollouts::routes()).merge(reconcile::routes())
}
