//! Connections to identity providers: a tenant's own, or the one for system admins.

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
    /// Absent for the system directory.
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
    pub fn label(&self) -> &str {
        self.spec.rules.label.as_deref().unwrap_or(&self.name)
    }

    pub fn is_enabled(&self) -> bool {
        self.spec.rules.enabled
    }

    /// Whether we ask for the password ourselves, and can look its users up later.
    pub fn is_directory(&self) -> bool {
        matches!(self.spec.protocol, Protocol::Ldap(_) | Protocol::Keystone(_))
    }

    pub fn area(&self) -> LoginArea {
        if self.tenant_id.is_some() { LoginArea::Users } else { LoginArea::Console }
    }

    /// The route that `/callback`, `/acs` and `/metadata` follow.
    pub fn route(&self) -> String {
        Self::route_of(self.tenant_id, &self.name)
    }

    /// Under it are `callback`, `metadata` and `acs`, which a provider must be told beforehand.
    pub fn route_of(owner: Option<TenantId>, name: &str) -> String {
        format!("/sso/{}/{name}", owner.map_or_else(|| "system".to_owned(), |id| id.to_string()))
    }
}

impl Records {
    /// The connections that people can sign in through now, oldest first.
    pub async fn usable_connections(
        &self,
        db: &impl Read,
        owner: Option<&tenants::Tenant>,
    ) -> Result<Vec<Connection>> {
        if owner.is_some_and(|tenant| !self.tiers.get(&tenant.tier).is_ok_and(|t| t.auth.sso)) {
            return Ok(Vec::new());
        }
        let mut all = store::list_for_owner(&self.cx, db, owner.map(|tenant| tenant.id)).await?;
        all.retain(Connection::is_enabled);
        Ok(all)
    }

    pub async fn usable_connection(
        &self,
        owner: Option<&tenants::Tenant>,
        name: &str,
    ) -> Result<Option<Connection>> {
        let all = self.usable_connections(&self.cx.db, owner).await?;
        Ok(all.into_iter().find(|connection| connection.name == name))
    }
}

impl Records {
    pub async fn find_connection(
        &self,
        db: &impl Read,
        owner: Option<TenantId>,
        reference: &str,
    ) -> Result<Connection> {
        let mut all = store::list_for_owner(&self.cx, db, owner).await?.into_iter();
        let found = all.find(|one| one.name == reference || reference.parse() == Ok(one.id));
        found.ok_or_else(|| Error::not_found("connection"))
    }
}

/// Puts changes to an owner's connections and users in order.
pub async fn lock_owner(tx: &mut Tx, owner: Option<TenantId>) -> Result<Option<Tenant>> {
    match owner {
        Some(id) => Ok(Some(lock_onboarded_tenant(tx, id).await?.0)),
        None => tx.advisory_lock("system admins").await.map(|()| None),
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct TestResult {
    pub at: DateTime,
    /// Why the person would not have been signed in.
    pub error: Option<String>,
    pub received: Option<ExternalIdentity>,
    pub user: Option<MappedUser>,
}
