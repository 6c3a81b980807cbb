//! Caches OAuth clients for half a second, so that a busy client does not cost a query per request.

use std::sync::Arc;

use foundation::db::Db;
use foundation::{DateTime, Result};
use identity_records::clients::{self, Client, Origin};
use moka::sync::Cache;
use tenants::Tenant;

use crate::revocations::POLL_EVERY;

const MAX_CLIENTS: u64 = 1000;

/// A client as it was read from the database.
pub struct CachedClient {
    pub client: Client,
    /// The tenant that owns the client, if a tenant does.
    pub owner: Option<Tenant>,
    /// When the client was read. Tokens issued from this entry use it as their `iat`, so that
    /// deleting the client revokes them even if they were signed just after the deletion.
    pub(crate) read_at: DateTime,
    /// The value of [`Db::token_changes`] when the client was read.
    token_changes: u64,
}

pub struct RecentClients(Cache<String, Arc<CachedClient>>);

impl Default for RecentClients {
    fn default() -> Self {
        Self(Cache::new(MAX_CLIENTS))
    }
}

impl RecentClients {
    /// Returns the client with this id, if `accepts` returns true for it. A change that this node
    /// has committed is seen at once.
    pub async fn find(
        &self,
        db: &Db,
        id: &str,
        accepts: impl Fn(&Client) -> bool,
    ) -> Result<Option<Arc<CachedClient>>> {
        let now = db.clock().now();
        let token_changes = db.token_changes();
        let is_usable = |cached: &Arc<CachedClient>| {
            let is_recent = (now - cached.read_at).to_std().is_ok_and(|age| age < POLL_EVERY);
            is_recent && cached.token_changes == token_changes && accepts(&cached.client)
        };
        if let Some(cached) = self.0.get(id).filter(is_usable) {
            return Ok(Some(cached));
        }

        let Some(client) = clients::store::find(db, id).await?.filter(&accepts) else {
            return Ok(None);
        };
        let owner = match client.tenant_id {
            Some(tenant) => Some(tenants::find(db, tenant).await?),
            None => None,
        };
        let cached = Arc::new(CachedClient { client, owner, read_at: now, token_changes });
        // Bootstrap's API client has a system admin's rights. It is never cached, so that its
        // old secret stops working as soon as it is replaced.
        if cached.client.origin != Origin::Bootstrap {
            self.0.insert(id.to_owned(), cached.clone());
        }
        Ok(Some(cached))
    }
}
