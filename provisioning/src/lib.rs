//! Creates, moves and removes the resources that tenants get, such as their databases.
//!
//! # Terms
//!
//! | Term | Meaning |
//! | --- | --- |
//! | resource | Something that tenants get, declared as `[resources.NAME]` in the config |
//! | instance | One real copy of a resource, such as a database, a schema or a file |
//! | placement | How a tier provides a resource: as a pool, a bridge or a silo |
//! | pool | One instance that many tenants use. A `tenant_id` column separates their rows |
//! | share | One tenant's part of a pool |
//! | bridge | A tenant's own schema in a shared database |
//! | silo | A tenant's own instance |
//! | registry | The `resources` table, with a row ([`Resource`]) for each instance and share |
//! | driver | The code that acts on instances: `sqlite`, `postgres`, `command` or `webhook` |
//! | provisioner | The operator's own script or service, which `command` and `webhook` call |
//! | operation | One [`Action`] on one registry row, with all of its retries |
//! | write block | Triggers that make the application's writes to an instance or share fail |
//! | retained | Out of use and write-blocked, but kept with its data for a while |
//! | witness record | A record inside a tenant's database: whose it is, and what last changed it |
//! | stamp | The random id that the registry and a witness record must both have |
//! | hold | The state after a restore from a backup, in which destructive jobs wait |
//!
//! # How the crate protects data
//!
//! - Workflows never call a driver. They record in their own transaction which action a registry
//!   row needs. A job runs the driver, and the job's event wakes the workflow.
//! - What a tenant leaves is retained first, and destroyed later.
//! - The registry may come from an old backup, so it is not trusted alone. Work on a database stops
//!   if its witness record has a stamp that the registry does not expect.
//!
//! # Modules
//!
//! | Module | Job |
//! | --- | --- |
//! | `registry` | Stores and looks up instances, their outputs and their secrets |
//! | `lifecycle` | Decides which actions a tenant's resources need, and runs them as jobs |
//! | [`drivers`] | Carries out one action on one instance |
//! | [`rollouts`] | Updates every instance of a resource to a new version |
//! | [`reconcile`] | Compares the registry with the config and with what really exists |

mod config;
mod definition;
pub mod drivers;
pub mod events;
mod lifecycle;
pub mod reconcile;
mod registry;
pub mod rollouts;

use std::sync::Arc;
use std::time::Duration;

use foundation::outbox::Handlers;
use foundation::{Context, Result};
use tenants::Tiers;
use utoipa_axum::router::OpenApiRouter;

pub use config::{ResourceConfig, ResourceConfigs};
pub use lifecycle::adoption::{Adopted, Adoptions};
pub use lifecycle::plan::{Change, ChangeKind, ResourcePlan};
pub use lifecycle::pools::PoolPlan;
pub use lifecycle::progress::Progress;
pub use lifecycle::rehearsal::{RehearsalResult, Verdict};
pub use lifecycle::retention::hold_after_restore;
pub use lifecycle::teardown::{RemovedResource, RetainedResource, Teardown, describe_tenant_data};
pub use registry::api::ResourceLog;
pub use registry::resource::{
    Action, DriverKind, Resource, ResourceId, ResourceStatus, RetentionReason, Role, Values,
};
pub use registry::store::ResourceFilter;

use crate::definition::ResourceDefinition;
use crate::drivers::{Driver, Host};

/// The time allowed for a move, a migration or a scan of all databases. These have no limit of
/// their own, and take longer the more data there is.
const DATABASE_WORK_TIMEOUT: Duration = Duration::from_hours(7 * 24);

/// The provisioning service. Each module of the crate adds its own methods to it.
#[derive(Clone)]
pub struct Provisioning {
    cx: Context,
    tiers: Tiers,
    /// The configured resources. Each comes after the resources that it depends on.
    definitions: Arc<[ResourceDefinition]>,
    reconcile_hooks: Option<Arc<dyn reconcile::ReconcileHooks>>,
}

impl Provisioning {
    /// Builds a driver for each configured resource.
    ///
    /// Every driver passes through `wrap_driver`, which lets a test inject faults.
    pub fn new(
        cx: Context,
        tiers: Tiers,
        configs: &ResourceConfigs,
        host: &Host,
        wrap_driver: &dyn Fn(Arc<dyn Driver>) -> Arc<dyn Driver>,
    ) -> Result<Self> {
        let mut definitions = Vec::new();
        for (name, config) in configs.in_order() {
            let built = drivers::build(&cx, host, name, config)?;
            definitions.push(ResourceDefinition {
                name: name.to_owned(),
                config: config.clone(),
                driver: wrap_driver(built.driver),
                database: built.database,
            });
        }
        Ok(Self { cx, tiers, definitions: definitions.into(), reconcile_hooks: None })
    }

    /// Lets reconciliations also cover billing and workflows, which higher crates own.
    pub fn with_auditor(self, reconcile_hooks: Arc<dyn reconcile::ReconcileHooks>) -> Self {
        Self { reconcile_hooks: Some(reconcile_hooks), ..self }
    }

    /// Registers the handlers of this crate's outbox jobs.
    pub fn register(&self, handlers: &mut Handlers) {
        let driver_timeout = self.driver_job_timeout();
        handlers.on(self, lifecycle::operation::run).set_timeout(driver_timeout);
        handlers.on(self, lifecycle::retention::expire);
        handlers.on(self, lifecycle::stamping::run);
        handlers.on(self, rollouts::advance);
        handlers.on(self, reconcile::scan_batch).set_timeout(driver_timeout);
        handlers.on(self, reconcile::check_resource).set_timeout(driver_timeout);
    }

    /// The timeout of the jobs that call drivers. It is longer than any script's or webhook's own
    /// timeout, so that the driver, and not the outbox, ends a call that takes too long.
    fn driver_job_timeout(&self) -> Duration {
        let longest_call =
            self.definitions.iter().map(|definition| definition.config.timeout()).max();
        DATABASE_WORK_TIMEOUT + longest_call.unwrap_or_default()
    }

    /// The route to which webhook provisioners send their results.
    pub fn endpoints(&self) -> axum::Router {
        lifecycle::calls::routes().with_state(self.clone())
    }

    /// Deletes expired reconciliations.
    pub async fn sweep(&self) -> Result<()> {
        self.cx.db.sweep("reconciliations", "id").await
    }
}

/// The management API's routes for resources, rollouts and reconciliations.
pub fn api_routes() -> OpenApiRouter<Provisioning> {
    registry::api::routes().merge(rollouts::routes()).merge(reconcile::routes())
}
