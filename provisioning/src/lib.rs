//! Provisioning: the drivers that make tenants' resources, and the registry that finds them.
//!
//! Workflows never call a driver. They mark what a registry row needs, in their own transaction;
//! a job per resource runs the driver, and its event wakes the workflow.

pub mod api;
mod config;
pub mod drivers;
pub mod events;
mod operation;
mod pools;
mod registry;
mod resource;
mod store;
mod tenancy;

use std::collections::BTreeMap;
use std::sync::Arc;

use foundation::outbox::Handlers;
use foundation::{Context, Error, Result};
use tenants::Tiers;

pub use config::{ResourceConfig, ResourceConfigs};
pub use pools::PoolPlan;
pub use resource::{Action, DriverKind, Resource, ResourceId, ResourceStatus, Values};
pub use store::ResourceFilter;
pub use tenancy::Progress;

use crate::drivers::Driver;

#[derive(Clone)]
pub struct Provisioning {
    cx: Context,
    tiers: Tiers,
    definitions: Arc<BTreeMap<String, Definition>>,
}

/// A resource of the config, with the driver made from it.
struct Definition {
    config: ResourceConfig,
    driver: Arc<dyn Driver>,
}

impl Provisioning {
    /// `wrap` sees each driver, so that a test can put faults in its way.
    pub fn new(
        cx: Context,
        tiers: Tiers,
        configs: &ResourceConfigs,
        wrap: &dyn Fn(Arc<dyn Driver>) -> Arc<dyn Driver>,
    ) -> Self {
        let define = |(name, config): (&str, &ResourceConfig)| {
            let driver = wrap(drivers::build(config));
            (name.to_owned(), Definition { config: config.clone(), driver })
        };
        Self { cx, tiers, definitions: Arc::new(configs.iter().map(define).collect()) }
    }

    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, operation::run);
    }

    fn definition(&self, name: &str) -> Result<&Definition> {
        let gone = || format!("The resource {name} is not in this node's config.");
        self.definitions.get(name).ok_or_else(|| Error::conflict("resource_missing", gone()))
    }
}
