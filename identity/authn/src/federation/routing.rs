//! Finds the SSO connections that a person can sign in with.

use foundation::{Email, Result};
use identity_records::accounts::login_area::LoginArea;
use identity_records::connections::Connection;
use identity_records::domains;
use tenants::Tenant;

use crate::Authn;
use crate::login_flow::LoginFlow;

impl Authn {
    /// Returns the connection for an email, from the tenant that has verified the email's domain.
    /// If `only_tenant` is given, no other tenant is considered.
    ///
    /// A connection that lists the domain is preferred to one that accepts every domain.
    pub async fn connection_for_email(
        &self,
        email: &str,
        only_tenant: Option<&Tenant>,
    ) -> Result<Option<(Tenant, Connection)>> {
        let db = &self.cx.db;
        let Ok(email) = email.parse::<Email>() else { return Ok(None) };
        let Some(owner) = domains::owner_of_email(db, &email).await? else { return Ok(None) };
        if only_tenant.is_some_and(|tenant| tenant.id != owner) {
            return Ok(None);
        }

        let tenant = tenants::find(db, owner).await?;
        let mut candidates = self.records.usable_connections(db, Some(&tenant)).await?;
        candidates.retain(|connection| {
            let listed = connection.spec.rules.domains.as_ref();
            listed.is_none_or(|listed| listed.iter().any(|domain| domain == email.domain()))
        });
        let accepts_every_domain =
            |connection: &Connection| connection.spec.rules.domains.is_none();
        let best = candidates.into_iter().min_by_key(accepts_every_domain);
        Ok(best.map(|connection| (tenant, connection)))
    }

    /// Returns the connections that can complete this flow. For a tenant's user there are none
    /// until the tenant is known.
    pub async fn connections_for_flow(&self, flow: &LoginFlow) -> Result<Vec<Connection>> {
        if flow.area == LoginArea::Users && flow.tenant.is_none() {
            return Ok(Vec::new());
        }
        let requested = flow.request.as_ref().and_then(|request| request.connection);
        let mut usable = self.records.usable_connections(&self.cx.db, flow.tenant.as_ref()).await?;
        usable.retain(|connection| requested.is_none_or(|id| id == connection.id));
        Ok(usable)
    }
}
