//! A row of the registry, and its transitions.

use foundation::db::Json;
use foundation::{DateTime, TenantId, id_type, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::rollouts::RolloutId;
use crate::stamps::Stamps;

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
    /// Whether the work is done by the operator's own code.
    pub fn is_custom(self) -> bool {
        matches!(self, Self::Command | Self::Webhook)
    }
}

text_enum! {
    /// `pending` waits for something it needs, and `failed` has its cause in `error`. `removed` was
    /// checked to be gone; `released` was deprovisioned by a provisioner that cannot tell.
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
    /// The application uses a tenant's `current` resources. `incoming` and `outgoing` ones exist
    /// during a tier change. A `retained` one is out of use, and kept for a while with its data.
    #[schema(as = ResourceRole)]
    Role {
        Current = "current",
        Incoming = "incoming",
        Outgoing = "outgoing",
        Retained = "retained",
    }
}

text_enum! {
    /// `moved` is the stale copy that a move left. `removed` is the only copy of a resource that
    /// the tenant's tier lacks. `orphaned` was unknown to the registry. `disputed` may hold rows
    /// that no other copy has. `unclaimed` belongs to a tenant that the registry lacks.
    RetentionReason {
        Moved = "moved",
        Removed = "removed",
        Orphaned = "orphaned",
        Disputed = "disputed",
        Unclaimed = "unclaimed",
    }
}

impl RetentionReason {
    /// What such a copy is, in a sentence.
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
        /// Copy the tenant's data here from the resource that this one replaces.
        Move = "move",
        /// Make it writable again after a move away from it was given up.
        Restore = "restore",
        /// Tell it of the tenant's new tier and dependencies, without changing its version.
        Refresh = "refresh",
        /// Block its writes, so that it can be retained.
        Close = "close",
        /// Take a retained one back into use, at the current version.
        Reopen = "reopen",
        Deprovision = "deprovision",
        Check = "check",
    }
}

impl Action {
    /// Whether a database records in itself that this was done to it.
    fn leaves_stamp(self) -> bool {
        !matches!(self, Self::Update | Self::Refresh | Self::Check)
    }
}

/// An instance of a configured resource: a pool, or what one tenant has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Resource {
    pub id: ResourceId,
    /// Null for a pool itself, and for a retained instance whose tenant is unknown.
    pub tenant_id: Option<TenantId>,
    pub name: String,
    pub driver: DriverKind,
    pub placement: Placement,
    /// A database that was adopted, not made by us. It is never migrated, moved or dropped.
    pub is_foreign: bool,
    /// The tier that it is for.
    pub tier: Option<String>,
    pub role: Role,
    /// Why it is retained.
    pub retained_because: Option<RetentionReason>,
    /// When a retained one is destroyed. Without a time, it is kept until it is purged.
    pub remove_at: Option<DateTime>,
    /// The tenant that a retained one names, if the registry does not have that tenant.
    pub former_tenant_id: Option<TenantId>,
    /// The tables of a pool that have no `tenant_id`, and so do not keep tenants apart.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub unprotected_tables: Json<Vec<String>>,
    pub status: ResourceStatus,
    /// The last version that was applied whole.
    pub version: Option<String>,
    /// How to find it. A tenant's share of a pool shows the pool's too.
    #[schema(value_type = Object)]
    pub outputs: Json<Values>,
    #[serde(skip)]
    pub(crate) secrets: Option<Vec<u8>>,
    #[serde(skip)]
    pub(crate) operation: Option<Uuid>,
    #[serde(skip)]
    pub(crate) stamps: Json<Stamps>,
    /// It was being made when a backup was taken. It may have gone live after that backup, so
    /// undoing its workflow retains it instead of destroying it.
    #[serde(skip)]
    pub(crate) keep_if_undone: bool,
    /// What is being done or was done last. `check` is the one that follows `deprovision`.
    pub action: Action,
    /// How often that action has been tried.
    pub attempts: i32,
    /// Why the last attempt failed.
    pub error: Option<String>,
    #[serde(skip)]
    pub(crate) rollout_id: Option<RolloutId>,
    pub started_at: Option<DateTime>,
    pub finished_at: Option<DateTime>,
    pub created_at: DateTime,
}

impl Resource {
    pub(crate) fn pool(name: &str, driver: DriverKind, now: DateTime) -> Self {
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

    /// Whether it is one tenant's share of a pool.
    pub fn is_share(&self) -> bool {
        self.placement == Placement::Pool && self.tenant_id.is_some()
    }

    pub fn is_retained(&self) -> bool {
        self.role == Role::Retained
    }

    /// Whether it is a tenant's database that we made, which holds a witness record.
    pub(crate) fn has_witness(&self) -> bool {
        let is_pool = self.tenant_id.is_none() && !self.is_retained();
        !self.driver.is_custom() && !self.is_foreign && !is_pool
    }

    /// The row among its tenant's that this incoming one is to be filled from: the one in use, or
    /// else a retained one that the tier change has brought back in another placement.
    pub(crate) fn source_among<'a>(&self, rows: &'a [Self]) -> Option<&'a Self> {
        let is_revived = |row: &Self| {
            row.role == Role::Incoming && row.retained_because == Some(RetentionReason::Removed)
        };
        if self.role != Role::Incoming || is_revived(self) {
            return None;
        }
        let mut namesakes = rows.iter().filter(|row| row.name == self.name && row.id != self.id);
        namesakes.find(|row| row.role == Role::Current || is_revived(row))
    }

    /// Puts it into use, and forgets that it was ever retained.
    pub(crate) fn make_current(&mut self) {
        self.role = Role::Current;
        self.retained_because = None;
        self.remove_at = None;
        self.former_tenant_id = None;
    }

    pub(crate) fn is_leaving(&self) -> bool {
        matches!(self.action, Action::Deprovision | Action::Check)
    }

    pub(crate) fn is_gone(&self) -> bool {
        matches!(self.status, ResourceStatus::Removed | ResourceStatus::Released)
    }

    /// Whether it has been made. An update that is running or has failed does not unmake it.
    pub(crate) fn is_usable(&self) -> bool {
        self.version.is_some() && !self.is_leaving()
    }

    pub fn is_busy(&self) -> bool {
        self.operation.is_some()
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.status == ResourceStatus::Failed
    }

    /// Starts `action` in place of whatever was under way, and gives the operation's id.
    pub(crate) fn begin(&mut self, action: Action, now: DateTime) -> Uuid {
        if !self.has_failed() || self.action != action {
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
        (self.action, self.error) = (action, None);
        (self.started_at, self.finished_at) = (Some(now), None);
        *self.operation.insert(Uuid::new_v4())
    }

    /// The stamp that the operation under way writes into the instance, if it writes one.
    pub(crate) fn pending_stamp(&self) -> Option<Uuid> {
        self.operation.filter(|_| self.has_witness() && self.action.leaves_stamp())
    }

    /// Marks it as ready at once, for a resource that needs no call of its driver.
    pub(crate) fn make_ready(&mut self, now: DateTime) {
        self.action = Action::Provision;
        self.started_at = Some(now);
        self.end(ResourceStatus::Ready, now);
    }

    pub(crate) fn end(&mut self, status: ResourceStatus, now: DateTime) {
        (self.status, self.operation, self.error, self.finished_at) =
            (status, None, None, Some(now));
    }

    pub(crate) fn fail(&mut self, cause: String, now: DateTime) {
        self.end(ResourceStatus::Failed, now);
        self.error = Some(cause);
    }

    /// Its last error, under its name.
    pub(crate) fn cause(&self) -> String {
        format!("{}: {}", self.name, self.error.as_deref().unwrap_or("failed"))
    }
}
