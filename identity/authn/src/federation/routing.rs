//! Which connection an e-mail address leads to.

use foundation::{Email, Result};
use identity_records::accounts::login_area::LoginArea;
use identity_records::connections::Connection;
use identity_records::domains;
use tenants::Tenant;

use crate::Authn;
use crate::login_flow::LoginFlow;

impl Authn {
    /// Through a domain that `within`, or else any tenant, has verified. A connection that lists
    /// the domain comes before one that takes all.
    pub async fn connection_for(
        &self,
        address: &str,
        within: Option<&Tenant>,
    ) -> Result<Option<(Tenant, Connection)>> {
        let (db, Ok(email)) = (&self.cx.db, address.parse::<Email>()) else { return Ok(None) };
        let owner = domains::owner_of_email(db, &email).await?;
        let Some(owner) = owner.filter(|id| within.is_none_or(|tenant| tenant.id == *id)) else {
            return Ok(None);
        };
        let tenant = tenants::find(db, owner).await?;
        let mut all = self.records.usable_connections(db, Some(&tenant)).await?;
        all.retain(|connection| {
            let listed = connection.spec.rules.domains.as_ref();
            listed.is_none_or(|listed| listed.iter().any(|domain| domain == email.domain()))
        });
        let best = all.into_iter().min_by_key(|connection| connection.spec.rules.domains.is_none());
        Ok(best.map(|connection| (tenant, connection)))
    }
}

impl Authn {
    /// The connections that can bring this journey to its end.
    pub async fn connections_for_flow(&self, flow: &LoginFlow) -> Result<Vec<Connection>> {
        if flow.area == LoginArea::Users && flow.tenant.is_none() {
            return Ok(Vec::new());
        }
        let asked_for = flow.request.as_ref().and_then(|request| request.connection);
        let mut all = self.records.usable_connections(&self.cx.db, flow.tenant.as_ref()).await?;
        all.retain(|connection| asked_for.is_none_or(|id| id == connection.id));
        Ok(all)
    }
}
