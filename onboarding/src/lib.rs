//! Durable workflows that onboard a tenant, change its tier and offboard it.
//!
//! This crate also holds the other operations that need several services at once: self-service
//! sign-up, imports, and the API routes for tenants. Start reading at `engine.rs`.

pub mod api;
mod billing_handlers;
mod config_edits;
mod engine;
mod events;
pub mod import;
mod lifecycle;
mod operations;
mod reconcile;
mod rehearsal;
pub mod signup;
pub mod statistics;
mod steps;
mod store;
mod tier_plan;
mod views;
mod workflow;

use std::sync::Arc;

use billing_adapter::Billing;
use foundation::Context;
use foundation::events::Subscriptions;
use foundation::outbox::Handlers;
use identity::Identity;
use provisioning::Provisioning;
use provisioning::events::ResourceChanged;
use tenants::Tenants;

pub use config_edits::{ConfigEdits, review_config};
pub use lifecycle::DEFAULT_RETENTION;
pub use operations::NewTenant;
pub use reconcile::TenantReconcileHooks;
pub use steps::{Step, StepContext, StepResult};
pub use tier_plan::TierPlan;
pub use views::{TenantView, WorkflowView};
pub use workflow::{WorkflowKind, WorkflowStatus, WorkflowStep};

/// The services that the steps of a workflow call.
#[derive(Clone)]
pub struct Services {
    pub cx: Context,
    pub tenants: Tenants,
    pub provisioning: Provisioning,
    pub billing: Billing,
    pub identity: Identity,
}

/// The entry point to this crate's operations. It is cheap to clone.
#[derive(Clone)]
pub struct Onboarding {
    services: Arc<Services>,
    steps: Arc<steps::StepRegistry>,
}

impl Onboarding {
    /// Every step is passed through `wrap_step`, so that a test can repeat it or make it fail.
    pub fn new(services: Services, wrap_step: &dyn Fn(Box<dyn Step>) -> Box<dyn Step>) -> Self {
        Self { services: Arc::new(services), steps: Arc::new(steps::StepRegistry::new(wrap_step)) }
    }

    /// Registers the handlers of this crate's jobs.
    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, engine::advance);
        handlers.on(self, engine::on_alarm);
        handlers.on(self, import::process_batch);
        billing_handlers::register(handlers, self);
    }
}

/// Declares which events of other crates queue a job of this crate.
pub fn subscribe(subscriptions: &mut Subscriptions) {
    billing_handlers::subscribe(subscriptions);
    subscriptions.on(|event: &ResourceChanged| {
        let tenant = event.tenant_to_wake()?;
        Some(engine::Advance { tenant })
    });
}
