//! A resource as the config defines it, together with its driver.

use std::sync::Arc;

use foundation::{DateTime, Error, ErrorCode, Result, TenantId};
use tenants::Placement;

use crate::drivers::{DatabaseAdmin, Driver};
use crate::{Action, Provisioning, Resource, ResourceConfig, Role};

/// One `[resources.NAME]` section of the config, and the driver that was built from it.
pub struct ResourceDefinition {
    pub name: String,
    pub config: ResourceConfig,
    pub driver: Arc<dyn Driver>,
    /// `None` for `command` and `webhook` resources, whose instances Tenantry cannot inspect.
    pub database: Option<Arc<dyn DatabaseAdmin>>,
}

impl ResourceDefinition {
    /// A pending registry row of this resource for a tenant. The caller saves it.
    pub fn new_row(
        &self,
        tenant: TenantId,
        tier: &str,
        placement: Placement,
        role: Role,
        now: DateTime,
    ) -> Resource {
        Resource {
            tenant_id: Some(tenant),
            tier: Some(tier.to_owned()),
            placement,
            role,
            ..Resource::new_pool(&self.name, self.config.driver, now)
        }
    }

    /// Whether `row` is a tenant's share of a pool, and has no version, outputs or secrets of its
    /// own. That is true of every share unless the config sets `per_tenant`.
    pub fn inherits_from_pool(&self, row: &Resource) -> bool {
        row.is_pool_share() && !self.config.per_tenant
    }

    /// Whether the driver is called for this action. If not, the action succeeds at once.
    pub fn needs_driver_call(&self, row: &Resource, action: Action) -> bool {
        if !self.config.driver.is_custom() {
            // Tenantry never changes a database that it adopted in an import.
            return !row.is_foreign;
        }
        match action {
            // Only the provisioner can copy the data, even if it knows nothing else about shares.
            Action::Move => true,
            // The provisioner protocol has no action that blocks writes.
            Action::Close => false,
            _ => !self.inherits_from_pool(row),
        }
    }
}

impl Provisioning {
    /// The configured resource with this name.
    pub(crate) fn definition(&self, name: &str) -> Result<&ResourceDefinition> {
        self.definitions.iter().find(|definition| definition.name == name).ok_or_else(|| {
            let detail = format!("The resource {name} is not in this node's config.");
            Error::with_code(ErrorCode::ResourceMissing, detail)
        })
    }

    /// The interface for inspecting `row`'s database.
    ///
    /// Fails if the resource is not a database, or if the config now gives it another driver.
    pub(crate) fn database_of(&self, row: &Resource) -> Result<&dyn DatabaseAdmin> {
        let definition = self.definition(&row.name)?;
        if let Some(database) = definition.database.as_deref()
            && definition.config.driver == row.driver
        {
            return Ok(database);
        }
        let detail = format!("This node's config has no {} resource {}.", row.driver, row.name);
        Err(Error::with_code(ErrorCode::ResourceMissing, detail))
    }

    /// Whether `row`'s resource lists `name` in its `depends_on`.
    pub(crate) fn depends_on(&self, row: &Resource, name: &str) -> bool {
        let Ok(definition) = self.definition(&row.name) else { return false };
        definition.config.depends_on.iter().any(|dependency| dependency == name)
    }
}
