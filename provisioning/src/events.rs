//! What happens to resources.

use foundation::events::Event;
use foundation::{DateTime, TenantId};
use serde::Serialize;
use tenants::Placement;

use crate::reconcile::{ReconciliationId, Repairs};
use crate::rollouts::{Rollout, RolloutId, RolloutStatus};
use crate::{Action, Resource, ResourceId};

/// An attempt at a resource has ended, so whoever waits for it should look again.
#[derive(Serialize)]
pub struct ResourceChanged {
    #[serde(skip)]
    change: Change,
    tenant_id: Option<TenantId>,
    resource_id: ResourceId,
    name: String,
    placement: Placement,
    action: Action,
    version: Option<String>,
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    remove_at: Option<DateTime>,
}

#[derive(Clone, Copy)]
pub(crate) enum Change {
    Ready,
    /// Ready within the workflow's own transaction, so there is no one to wake.
    Joined,
    /// Closed to writes, and about to be retained.
    Closed,
    Retained,
    Removed,
    Retrying,
    Failed,
    /// The pool that this tenant waits for has changed.
    Pool,
}

impl ResourceChanged {
    pub(crate) fn new(change: Change, resource: &Resource) -> Self {
        Self {
            change,
            tenant_id: resource.tenant_id,
            resource_id: resource.id,
            name: resource.name.clone(),
            placement: resource.placement,
            action: resource.action,
            version: resource.version.clone(),
            error: resource.error.clone(),
            remove_at: resource.remove_at,
        }
    }

    /// The tenant whose workflow may be able to go on.
    pub fn wakes(&self) -> Option<TenantId> {
        self.tenant_id.filter(|_| !matches!(self.change, Change::Joined | Change::Retained))
    }

    pub(crate) fn to_waiting(tenant: TenantId, pool: &Resource) -> Self {
        Self { tenant_id: Some(tenant), ..Self::new(Change::Pool, pool) }
    }
}

impl Event for ResourceChanged {
    fn name(&self) -> &'static str {
        match self.change {
            Change::Ready | Change::Joined => "resource.ready",
            Change::Closed => "resource.closed",
            Change::Retained => "resource.retained",
            Change::Removed => "resource.removed",
            Change::Retrying => "resource.retrying",
            Change::Failed => "resource.failed",
            Change::Pool => "resource.pool_changed",
        }
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant_id
    }

    fn operator_only(&self) -> bool {
        true
    }
}

/// A rollout has started, stopped or ended.
#[derive(Serialize)]
pub(crate) struct RolloutChanged {
    rollout_id: RolloutId,
    resource: String,
    version: String,
    status: RolloutStatus,
    error: Option<String>,
}

impl RolloutChanged {
    pub(crate) fn of(rollout: &Rollout) -> Self {
        let (resource, version) = (rollout.resource.clone(), rollout.version.clone());
        Self {
            rollout_id: rollout.id,
            resource,
            version,
            status: rollout.status,
            error: rollout.error.clone(),
        }
    }
}

impl Event for RolloutChanged {
    fn name(&self) -> &'static str {
        match self.status {
            RolloutStatus::Running => "rollout.running",
            RolloutStatus::Paused => "rollout.paused",
            RolloutStatus::Failed => "rollout.failed",
            RolloutStatus::Completed => "rollout.completed",
            RolloutStatus::Superseded => "rollout.superseded",
        }
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }

    fn operator_only(&self) -> bool {
        true
    }
}

foundation::events! {
    operator_only = true;

    SecretsRead = "resource.secrets_read" {
        tenant_id: Option<TenantId>, resource_id: ResourceId, name: String,
    }
    OrphanRemoved = "resource.orphan_removed" {
        tenant_id: Option<TenantId>, name: String, what: String,
    }
    PurgeStarted = "resource.purge_started" {
        tenant_id: Option<TenantId>, resource_id: ResourceId, name: String,
    }
    ResourceRevived = "resource.revived" {
        tenant_id: TenantId, resource_id: ResourceId, name: String,
    }
    RegistryUpdated = "resource.registry_updated" {
        tenant_id: Option<TenantId>, name: String, what: String,
    }
    ReconciliationStarted = "reconciliation.started" {
        tenant_id: Option<TenantId>, id: ReconciliationId, repairs: Repairs,
    }
}
