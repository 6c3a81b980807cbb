//! The events that provisioning records. Only operators see them, never a tenant's admins.

use foundation::events::Event;
use foundation::{DateTime, TenantId};
use serde::Serialize;
use tenants::Placement;

use crate::reconcile::{ReconciliationId, Repairs};
use crate::rollouts::{Rollout, RolloutId, RolloutStatus};
use crate::{Action, Resource, ResourceId};

/// A resource has changed state, usually because an attempt at an operation has ended.
#[derive(Serialize)]
pub struct ResourceChanged {
    #[serde(skip)]
    kind: ResourceEventKind,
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
pub(crate) enum ResourceEventKind {
    Ready,
    /// A share of a pool became ready inside the workflow's own transaction.
    JoinedPool,
    /// The resource's writes are now blocked, so that it can be retained.
    Closed,
    /// The resource is out of use, and is kept with its data.
    Retained,
    Removed,
    /// An attempt has failed, and the job will try again.
    Retrying,
    /// The operation has failed, and needs an admin to retry it.
    Failed,
    /// The pool that the event's tenant is waiting for has changed state.
    PoolChanged,
}

impl ResourceChanged {
    pub(crate) fn new(kind: ResourceEventKind, resource: &Resource) -> Self {
        Self {
            kind,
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

    /// The tenant whose workflow may now be able to continue.
    pub fn tenant_to_wake(&self) -> Option<TenantId> {
        match self.kind {
            // No workflow step waits for these two events.
            ResourceEventKind::JoinedPool | ResourceEventKind::Retained => None,
            _ => self.tenant_id,
        }
    }

    /// Tells a tenant that is waiting for `pool` that the pool has changed state.
    pub(crate) fn for_waiting_tenant(tenant: TenantId, pool: &Resource) -> Self {
        Self { tenant_id: Some(tenant), ..Self::new(ResourceEventKind::PoolChanged, pool) }
    }
}

impl Event for ResourceChanged {
    fn name(&self) -> &'static str {
        match self.kind {
            ResourceEventKind::Ready | ResourceEventKind::JoinedPool => "resource.ready",
            ResourceEventKind::Closed => "resource.closed",
            ResourceEventKind::Retained => "resource.retained",
            ResourceEventKind::Removed => "resource.removed",
            ResourceEventKind::Retrying => "resource.retrying",
            ResourceEventKind::Failed => "resource.failed",
            ResourceEventKind::PoolChanged => "resource.pool_changed",
        }
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant_id
    }

    fn operator_only(&self) -> bool {
        true
    }
}

/// A rollout's status has changed.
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
        Self {
            rollout_id: rollout.id,
            resource: rollout.resource.clone(),
            version: rollout.version.clone(),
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
