//! Which connection an e-mail address leads to.

use foundation::{Email, Result};
use tenants::Tenant;

use super::Connection;
use crate::{Identity, domains};

impl Identity {
    /// Through a domain that `within`, or else any tenant, has verified. A connection that lists
    /// the domain comes before one that takes all.
    pub(crate) async fn connection_for(
        &self,
        address: &str,
        within: Option<&Tenant>,
    ) -> Result<Option<(Tenant, Connection)>> {
        let (db, Ok(email)) = (&self.cx.db, address.parse::<Email>()) else { return Ok(None) };
        let owner = domains::owner_of_address(db, &email).await?;
        let Some(owner) = owner.filter(|id| within.is_none_or(|tenant| tenant.id == *id)) else {
            return Ok(None);
        };
        let tenant = tenants::find(db, owner).await?;
        let mut all = self.usable_connections(db, Some(&tenant)).await?;
        all.retain(|connection| {
            let listed = connection.spec.rules.domains.as_ref();
            listed.is_none_or(|listed| listed.iter().any(|domain| domain == email.domain()))
        });
        let best = all.into_iter().min_by_key(|connection| connection.spec.rules.domains.is_none());
        Ok(best.map(|connection| (tenant, connection)))
    }
}
