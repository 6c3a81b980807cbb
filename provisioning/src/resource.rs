//! A row of the registry, and its transitions.

use foundation::db::Json;
use foundation::{DateTime, TenantId, id_type, text_enum};
use serde::{Deserialize, Serialize};
use tenants::Placement;
use utoipa::ToSchema;
use uuid::Uuid;

id_type!(ResourceId);

/// A resource's outputs or its secrets, by name.
pub type Values = serde_json::Map<String, serde_json::Value>;

text_enum! {
    DriverKind {
        Sqlite = "sqlite",
    }
}

text_enum! {
    /// `pending` waits for something it needs; `failed` has the cause in `error`.
    ResourceStatus {
        Pending = "pending",
        Provisioning = "provisioning",
        Ready = "ready",
        Updating = "updating",
        Deprovisioning = "deprovisioning",
        Failed = "failed",
    }
}

text_enum! {
    /// What a driver is asked to do.
    Action {
        Provision = "provision",
        Update = "update",
        Deprovision = "deprovision",
    }
}

/// An instance of a configured resource: a pool, or what one tenant has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct Resource {
    pub id: ResourceId,
    /// Null for a pool itself.
    pub tenant_id: Option<TenantId>,
    pub name: String,
    pub driver: DriverKind,
    pub placement: Placement,
    pub status: ResourceStatus,
    /// The last version that was applied whole.
    pub version: Option<String>,
    /// How to find it. A tenant's share of a pool shows the pool's.
    #[schema(value_type = Object)]
    pub outputs: Json<Values>,
    #[serde(skip)]
    pub(crate) secrets: Option<Vec<u8>>,
    #[serde(skip)]
    pub(crate) operation: Option<Uuid>,
    /// What is being done or was done last.
    pub action: Action,
    /// How often that action has been tried.
    pub attempts: i32,
    /// Why the last attempt failed.
    pub error: Option<String>,
    pub started_at: Option<DateTime>,
    pub finished_at: Option<DateTime>,
    pub created_at: DateTime,
}

impl Resource {
    pub(crate) fn new(
        tenant_id: Option<TenantId>,
        name: &str,
        driver: DriverKind,
        placement: Placement,
        now: DateTime,
    ) -> Self {
        Self {
            id: ResourceId::random(),
            tenant_id,
            name: name.to_owned(),
            driver,
            placement,
            status: ResourceStatus::Pending,
            version: None,
            outputs: Json::default(),
            secrets: None,
            operation: None,
            action: Action::Provision,
            attempts: 0,
            error: None,
            started_at: None,
            finished_at: None,
            created_at: now,
        }
    }

    /// Whether it is one tenant's share of a pool.
    pub fn is_share(&self) -> bool {
        self.placement == Placement::Pool && self.tenant_id.is_some()
    }

    /// Whether it has been made. An update that is running or has failed does not unmake it.
    pub(crate) fn is_usable(&self) -> bool {
        self.version.is_some() && self.action != Action::Deprovision
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.operation.is_some()
    }

    /// Starts `action` in place of whatever was under way, and gives the operation's id.
    pub(crate) fn begin(&mut self, action: Action, now: DateTime) -> Uuid {
        if self.status != ResourceStatus::Failed || self.action != action {
            self.attempts = 0;
        }
        self.status = match action {
            Action::Provision => ResourceStatus::Provisioning,
            Action::Update => ResourceStatus::Updating,
            Action::Deprovision => ResourceStatus::Deprovisioning,
        };
        (self.action, self.error) = (action, None);
        (self.started_at, self.finished_at) = (Some(now), None);
        *self.operation.insert(Uuid::new_v4())
    }

    /// Ends the operation: well, or with the cause of its failure.
    pub(crate) fn end(&mut self, error: Option<String>, now: DateTime) {
        self.status = if error.is_some() { ResourceStatus::Failed } else { ResourceStatus::Ready };
        (self.operation, self.error, self.finished_at) = (None, error, Some(now));
    }

    /// Its last error, under its name.
    pub(crate) fn cause(&self) -> String {
        format!("{}: {}", self.name, self.error.as_deref().unwrap_or("failed"))
    }
}
