//! A row of the registry, and the changes of state that it goes through.
//!
//! A row has three separate pieces of state. Its [`Role`] says whether the application uses the
//! instance. Its [`Action`] says what the driver is doing, or did last. Its [`ResourceStatus`] says
//! how far that action has come.

use foundation::db::Json;
use foundation::{DateTime, TenantId, id_type, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;
use uuid::Uuid;

use super::stamps::Stamps;
use crate::rollouts::RolloutId;

id_type!(ResourceId);

/// A resource's outputs or its secrets, by name.
pub type Values = serde_json::Map<String, serde_json::Value>;

text_enum! {
    DriverKind {
        Sqlite = "sqlite",
        Postgres = "postgres",
        Command = "command",
        Webhook = "webhook",
    }
}

impl DriverKind {
    /// Whether the driver calls the operator's own provisioner, which is a script or a service.
    pub fn is_custom(self) -> bool {
        matches!(self, Self::Command | Self::Webhook)
    }
}

text_enum! {
    /// A `pending` resource is waiting for its pool or for a resource that it depends on. A
    /// `failed` resource has the cause in `error`. A `removed` resource was deprovisioned, and its
    /// driver confirmed that it is gone. A `released` resource was deprovisioned too, but its
    /// provisioner did not say whether it still exists.
    ResourceStatus {
        Pending = "pending",
        Provisioning = "provisioning",
        Ready = "ready",
        Updating = "updating",
        Moving = "moving",
        Deprovisioning = "deprovisioning",
        Removed = "removed",
        Released = "released",
        Failed = "failed",
    }
}

text_enum! {
    /// The application uses a tenant's `current` resources. During a tier change, an `incoming`
    /// resource is being prepared for use, and an `outgoing` resource has just been taken out of
    /// use. A `retained` resource is out of use, and is kept with its data for a while.
    #[schema(as = ResourceRole)]
    Role {
        Current = "current",
        Incoming = "incoming",
        Outgoing = "outgoing",
        Retained = "retained",
    }
}

text_enum! {
    /// Why a resource is retained.
    ///
    /// - `moved`: it is the stale copy that a move left behind.
    /// - `removed`: it is the only copy of a resource that the tenant's new tier does not have.
    /// - `orphaned`: a reconciliation found it, and the registry did not know it.
    /// - `disputed`: it may hold rows that no other copy has.
    /// - `unclaimed`: it belongs to a tenant that a restored registry does not have.
    RetentionReason {
        Moved = "moved",
        Removed = "removed",
        Orphaned = "orphaned",
        Disputed = "disputed",
        Unclaimed = "unclaimed",
    }
}

impl RetentionReason {
    /// Explains the reason to an operator.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Moved => "It is the stale copy that a move left behind.",
            Self::Removed => {
                "It is the only copy. A tier that has this resource brings it back with its data."
            }
            Self::Orphaned => "It was found as an orphan, and may be the only copy of its data.",
            Self::Disputed => "It may hold data that no other copy has.",
            Self::Unclaimed => {
                "It is the only copy, and its tenant is not in the registry. Importing that tenant \
                 brings it back."
            }
        }
    }
}

text_enum! {
    /// What a driver is asked to do.
    Action {
        Provision = "provision",
        Update = "update",
        /// Copy the tenant's data into this instance from the instance that it replaces.
        Move = "move",
        /// Allow writes to the instance again, for example after a move away from it was aborted.
        Restore = "restore",
        /// Tell a provisioner about the tenant's new tier and dependencies. The version stays.
        Refresh = "refresh",
        /// Block writes to the instance, so that it can be retained.
        Close = "close",
        /// Take a retained instance back into use, and update it to the current version.
        Reopen = "reopen",
        Deprovision = "deprovision",
        /// Ask whether the instance exists.
        Check = "check",
    }
}

impl Action {
    /// Whether the action writes its operation's id (its stamp) into a database's witness record.
    fn writes_stamp(self) -> bool {
        !matches!(self, Self::Update | Self::Refresh | Self::Check)
    }
}

/// One instance of a configured resource: a pool, one tenant's share of a pool, or a tenant's own
/// bridge or silo.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Resource {
    pub id: ResourceId,
    /// Null for a pool itself, and for a retained instance whose tenant is unknown.
    pub tenant_id: Option<TenantId>,
    pub name: String,
    pub driver: DriverKind,
    pub placement: Placement,
    /// True for an existing database that was adopted in an import. Tenantry never migrates, moves
    /// or drops such a database.
    pub is_foreign: bool,
    /// The tier that the resource was provisioned for.
    pub tier: Option<String>,
    pub role: Role,
    /// Why the resource is retained, if it is.
    pub retained_because: Option<RetentionReason>,
    /// When a retained resource will be destroyed. If null, it is kept until it is purged.
    pub remove_at: Option<DateTime>,
    /// The tenant that a retained resource belongs to, if the registry does not have that tenant.
    pub former_tenant_id: Option<TenantId>,
    /// The tables of a pool that have no `tenant_id`, and so do not keep tenants apart.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub unprotected_tables: Json<Vec<String>>,
    pub status: ResourceStatus,
    /// The last version that was applied completely. Null until the resource has been created.
    pub version: Option<String>,
    /// How to reach the resource, such as its host or its path. A tenant's share of a pool includes
    /// the pool's outputs.
    #[schema(value_type = Object)]
    pub outputs: Json<Values>,
    /// Encrypted with the data key.
    #[serde(skip)]
    pub(crate) secrets: Option<Vec<u8>>,
    /// The id of the operation in progress. A job that carries another id does nothing.
    #[serde(skip)]
    pub(crate) operation: Option<Uuid>,
    /// The operation ids that the instance's witness record may contain.
    #[serde(skip)]
    pub(crate) stamps: Json<Stamps>,
    /// Makes a rollback retain the instance instead of destroying it. A restore sets this on every
    /// instance that was still being created in the backup, because it may have gone live since.
    #[serde(skip)]
    pub(crate) keep_if_undone: bool,
    /// The action in progress, or else the last one. `check` follows `deprovision`, and asks
    /// whether the resource is gone.
    pub action: Action,
    /// How often that action has been tried.
    pub attempts: i32,
    /// Why the last attempt failed.
    pub error: Option<String>,
    /// The rollout that last started an update of this instance.
    #[serde(skip)]
    pub(crate) rollout_id: Option<RolloutId>,
    pub started_at: Option<DateTime>,
    pub finished_at: Option<DateTime>,
    pub created_at: DateTime,
}

impl Resource {
    /// A pending row for a pool. Other new rows start from this one.
    pub(crate) fn new_pool(name: &str, driver: DriverKind, now: DateTime) -> Self {
        Self {
            id: ResourceId::random(),
            tenant_id: None,
            name: name.to_owned(),
            driver,
            placement: Placement::Pool,
            is_foreign: false,
            tier: None,
            role: Role::Current,
            retained_because: None,
            remove_at: None,
            former_tenant_id: None,
            unprotected_tables: Json::default(),
            stamps: Json::default(),
            keep_if_undone: false,
            status: ResourceStatus::Pending,
            version: None,
            outputs: Json::default(),
            secrets: None,
            operation: None,
            action: Action::Provision,
            attempts: 0,
            error: None,
            rollout_id: None,
            started_at: None,
            finished_at: None,
            created_at: now,
        }
    }

    /// Whether the row is one tenant's share of a pool, rather than the pool itself.
    pub fn is_pool_share(&self) -> bool {
        self.placement == Placement::Pool && self.tenant_id.is_some()
    }

    pub fn is_retained(&self) -> bool {
        self.role == Role::Retained
    }

    /// Whether the instance keeps a witness record, which says whose it is and which operation last
    /// changed it. Every database that Tenantry created does, except a pool that is in use: there,
    /// each share has its own record.
    pub(crate) fn has_witness(&self) -> bool {
        let is_pool_in_use = self.tenant_id.is_none() && !self.is_retained();
        !self.driver.is_custom() && !self.is_foreign && !is_pool_in_use
    }

    /// For an incoming row, the row among `tenant_rows` that its data is moved from.
    ///
    /// The source is normally the current copy. It can also be a retained copy that the tier change
    /// has brought back, and whose placement differs from the new tier's.
    pub(crate) fn move_source<'a>(&self, tenant_rows: &'a [Self]) -> Option<&'a Self> {
        let is_revived = |row: &Self| {
            row.role == Role::Incoming && row.retained_because == Some(RetentionReason::Removed)
        };
        if self.role != Role::Incoming || is_revived(self) {
            return None;
        }
        tenant_rows
            .iter()
            .filter(|row| row.name == self.name && row.id != self.id)
            .find(|row| row.role == Role::Current || is_revived(row))
    }

    /// Puts the instance into use, and clears everything that describes its retention.
    pub(crate) fn make_current(&mut self) {
        self.role = Role::Current;
        self.retained_because = None;
        self.remove_at = None;
        self.former_tenant_id = None;
    }

    /// Whether the instance's destruction has begun. It may have finished or failed since.
    pub(crate) fn is_deprovisioning(&self) -> bool {
        matches!(self.action, Action::Deprovision | Action::Check)
    }

    /// Whether the instance's destruction has finished.
    pub(crate) fn is_gone(&self) -> bool {
        matches!(self.status, ResourceStatus::Removed | ResourceStatus::Released)
    }

    /// Whether the instance has been created, and is not being destroyed. An instance stays usable
    /// while an update is running, and after an update has failed.
    pub(crate) fn is_usable(&self) -> bool {
        self.version.is_some() && !self.is_deprovisioning()
    }

    /// Whether an operation is queued, running or waiting for a retry.
    pub fn is_busy(&self) -> bool {
        self.operation.is_some()
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.status == ResourceStatus::Failed
    }

    /// Begins `action`, replacing any operation in progress, and returns the new operation's id.
    pub(crate) fn begin_operation(&mut self, action: Action, now: DateTime) -> Uuid {
        let is_retry = self.has_failed() && self.action == action;
        if !is_retry {
            self.attempts = 0;
        }
        self.status = match action {
            Action::Provision => ResourceStatus::Provisioning,
            Action::Update | Action::Restore | Action::Refresh | Action::Close | Action::Reopen => {
                ResourceStatus::Updating
            }
            Action::Move => ResourceStatus::Moving,
            Action::Deprovision | Action::Check => ResourceStatus::Deprovisioning,
        };
        self.action = action;
        self.error = None;
        self.started_at = Some(now);
        self.finished_at = None;

        let operation = Uuid::new_v4();
        self.operation = Some(operation);
        operation
    }

    /// The stamp that the operation in progress writes into the witness record, if it writes one.
    /// A stamp is the operation's id.
    pub(crate) fn operation_stamp(&self) -> Option<Uuid> {
        if self.has_witness() && self.action.writes_stamp() { self.operation } else { None }
    }

    /// Marks the instance as ready without calling its driver.
    pub(crate) fn make_ready(&mut self, now: DateTime) {
        self.action = Action::Provision;
        self.started_at = Some(now);
        self.end_operation(ResourceStatus::Ready, now);
    }

    pub(crate) fn end_operation(&mut self, status: ResourceStatus, now: DateTime) {
        self.status = status;
        self.operation = None;
        self.error = None;
        self.finished_at = Some(now);
    }

    pub(crate) fn fail_operation(&mut self, cause: String, now: DateTime) {
        self.end_operation(ResourceStatus::Failed, now);
        self.error = Some(cause);
    }

    /// The last error, prefixed with the resource's name.
    pub(crate) fn error_with_name(&self) -> String {
        format!("{}: {}", self.name, self.error.as_deref().unwrap_or("failed"))
    }
}
