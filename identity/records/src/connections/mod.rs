//! SSO connections to identity providers. A connection's *owner* is a tenant, or `None` for a
//! connection through which system admins sign in.

pub mod mapping;
pub mod spec;
pub mod store;

use foundation::db::{Read, Tx};
use foundation::{DateTime, Error, Result, TenantId};
use identity_connectors::ExternalIdentity;
use serde::{Deserialize, Serialize};
use tenants::Tenant;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Records;
use crate::accounts::login_area::LoginArea;
use crate::connections::mapping::MappedUser;
use crate::connections::spec::{ConnectionSpec, Protocol};
use crate::members::rules::lock_onboarded_tenant;

pub struct Connection {
    pub id: Uuid,
    /// The owner. It is `None` for a connection of system admins.
    pub tenant_id: Option<TenantId>,
    pub name: String,
    pub spec: ConnectionSpec,
    /// Whether a sign-in or a test has succeeded since the provider's settings last changed.
    pub proven: bool,
    pub last_test: Option<TestResult>,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

impl Connection {
    /// Returns the name to show on the sign-in page.
    pub fn label(&self) -> &str {
        self.spec.rules.label.as_deref().unwrap_or(&self.name)
    }

    pub fn is_enabled(&self) -> bool {
        self.spec.rules.enabled
    }

    /// Whether the provider is LDAP or Keystone. For those, Tenantry asks for the password on its
    /// own page, and can look a user up again later.
    pub fn is_directory(&self) -> bool {
        matches!(self.spec.protocol, Protocol::Ldap(_) | Protocol::Keystone(_))
    }

    /// Returns where this connection's users sign in.
    pub fn area(&self) -> LoginArea {
        if self.tenant_id.is_some() { LoginArea::Users } else { LoginArea::Console }
    }

    /// Returns the connection's base path. `/callback`, `/acs` and `/metadata` are below it.
    pub fn route(&self) -> String {
        Self::route_of(self.tenant_id, &self.name)
    }

    /// Returns the base path for a connection that may not exist yet. An admin often has to
    /// register these URLs at the provider first.
    pub fn route_of(owner: Option<TenantId>, name: &str) -> String {
        match owner {
            Some(tenant) => format!("/sso/{tenant}/{name}"),
            None => format!("/sso/system/{name}"),
        }
    }
}

impl Records {
    /// Returns the owner's enabled connections, oldest first. A tenant whose tier does not include
    /// SSO has none.
    pub async fn usable_connections(
        &self,
        db: &impl Read,
        owner: Option<&Tenant>,
    ) -> Result<Vec<Connection>> {
        if let Some(tenant) = owner
            && !self.tiers.get(&tenant.tier).is_ok_and(|tier| tier.auth.sso)
        {
            return Ok(Vec::new());
        }
        let mut connections =
            store::list_for_owner(&self.cx, db, owner.map(|tenant| tenant.id)).await?;
        connections.retain(Connection::is_enabled);
        Ok(connections)
    }

    /// Finds one of [`Self::usable_connections`] by name.
    pub async fn usable_connection(
        &self,
        owner: Option<&Tenant>,
        name: &str,
    ) -> Result<Option<Connection>> {
        let connections = self.usable_connections(&self.cx.db, owner).await?;
        Ok(connections.into_iter().find(|connection| connection.name == name))
    }

    /// Finds one of the owner's connections by name or id, whether it is enabled or not.
    pub async fn find_connection(
        &self,
        db: &impl Read,
        owner: Option<TenantId>,
        name_or_id: &str,
    ) -> Result<Connection> {
        let connections = store::list_for_owner(&self.cx, db, owner).await?;
        connections
            .into_iter()
            .find(|connection| {
                connection.name == name_or_id || name_or_id.parse() == Ok(connection.id)
            })
            .ok_or_else(|| Error::not_found("connection"))
    }
}

/// Takes the lock that serializes changes to an owner's connections and users. Returns the owner if
/// it is a tenant.
pub async fn lock_owner(tx: &mut Tx, owner: Option<TenantId>) -> Result<Option<Tenant>> {
    let Some(tenant_id) = owner else {
        tx.advisory_lock("system admins").await?;
        return Ok(None);
    };
    let (tenant, _) = lock_onboarded_tenant(tx, tenant_id).await?;
    Ok(Some(tenant))
}

/// The result of a test sign-in through a connection.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct TestResult {
    pub at: DateTime,
    /// Why a real sign-in would have failed.
    pub error: Option<String>,
    pub received: Option<ExternalIdentity>,
    pub user: Option<MappedUser>,
}
