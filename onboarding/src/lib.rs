//! The durable workflows of a tenant's life, and the tenant routes that join several services.

pub mod api;
mod billing_news;
mod config_edits;
mod engine;
mod events;
pub mod import;
mod lifecycle;
mod operations;
mod recovery;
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
pub use recovery::TenantAuditor;
pub use steps::{Run, Step, StepResult};
pub use tier_plan::TierPlan;
pub use views::{TenantView, WorkflowView};
pub use workflow::{Kind, WorkflowStatus, WorkflowStep};

/// The services that workflows join.
#[derive(Clone)]
pub struct Services {
    pub cx: Context,
    pub tenants: Tenants,
    pub provisioning: Provisioning,
    pub billing: Billing,
    pub identity: Identity,
}

#[derive(Clone)]
pub struct Onboarding {
    services: Arc<Services>,
    steps: Arc<steps::Catalogue>,
}

impl Onboarding {
    /// `wrap` sees each step, so that a test can repeat it or make it fail.
    pub fn new(services: Services, wrap: &dyn Fn(Box<dyn Step>) -> Box<dyn Step>) -> Self {
        Self { services: Arc::new(services), steps: Arc::new(steps::Catalogue::new(wrap)) }
    }

    pub fn register(&self, handlers: &mut Handlers) {
        handlers.on(self, engine::advance);
        handlers.on(self, engine::ring);
        handlers.on(self, import::step);
        billing_news::register(handlers, self);
    }
}

pub fn subscribe(subscriptions: &mut Subscriptions) {
    billing_news::subscribe(subscriptions);
    subscriptions
        .on(|event: &ResourceChanged| event.wakes().map(|tenant| engine::Advance { tenant }));
}
