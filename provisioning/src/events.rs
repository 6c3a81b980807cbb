//! What happens to resources.

use foundation::TenantId;
use foundation::events::Event;
use serde::Serialize;
use tenants::Placement;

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
}

#[derive(Clone, Copy)]
pub(crate) enum Change {
    Ready,
    /// Ready within the workflow's own transaction, so there is no one to wake.
    Joined,
    Removed,
    Retrying,
    Failed,
    /// The pool that this tenant waits for has changed.
    Pool,
}

impl ResourceChanged {
    pub(crate) fn new(change: Change, resource: &Resource) -> Self {
        let Resource { id, tenant_id, name, placement, action, version, error, .. } =
            resource.clone();
        Self { change, tenant_id, resource_id: id, name, placement, action, version, error }
    }

    /// The tenant whose workflow may be able to go on.
    pub fn wakes(&self) -> Option<TenantId> {
        self.tenant_id.filter(|_| !matches!(self.change, Change::Joined))
    }

    pub(crate) fn to_waiting(tenant: TenantId, pool: &Resource) -> Self {
        Self { tenant_id: Some(tenant), ..Self::new(Change::Pool, pool) }
    }
}

impl Event for ResourceChanged {
    fn name(&self) -> &'static str {
        match self.change {
            Change::Ready | Change::Joined => "resource.ready",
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
