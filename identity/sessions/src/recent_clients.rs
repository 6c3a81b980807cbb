//! The clients that have called in the last half second, so that a busy one costs no query.

use std::sync::Arc;

use foundation::db::Db;
use foundation::{DateTime, Result};
use identity_records::clients::{self, Client, Origin};
use moka::sync::Cache;
use tenants::Tenant;

use crate::revocations::POLL_EVERY;

const MAX_CLIENTS: u64 = 1000;

pub struct CachedClient {
    pub client: Client,
    pub owner: Option<Tenant>,
    /// A token that rests on this reading bears this time, so a later removal revokes it.
    pub at: DateTime,
    token_changes: u64,
}

pub struct RecentClients(Cache<String, Arc<CachedClient>>);

impl Default for RecentClients {
    fn default() -> Self {
        Self(Cache::new(MAX_CLIENTS))
    }
}

impl RecentClients {
    /// The client, if it `fits`. What this node has changed counts at once.
    pub async fn find(
        &self,
        db: &Db,
        id: &str,
        fits: impl Fn(&Client) -> bool,
    ) -> Result<Option<Arc<CachedClient>>> {
        let (at, token_changes) = (db.clock().now(), db.token_changes());
        let is_good = |seen: &Arc<CachedClient>| {
            let is_recent = (at - seen.at).to_std().is_ok_and(|age| age < POLL_EVERY);
            is_recent && seen.token_changes == token_changes && fits(&seen.client)
        };
        if let Some(seen) = self.0.get(id).filter(is_good) {
            return Ok(Some(seen));
        }
        let Some(client) = clients::store::find(db, id).await?.filter(&fits) else {
            return Ok(None);
        };
        let owner = match client.tenant_id {
            Some(tenant) => Some(tenants::find(db, tenant).await?),
            None => None,
        };
        let seen = Arc::new(CachedClient { client, owner, at, token_changes });
        // The old secret of a system admin's client must stop working at once.
        if seen.client.origin != Origin::Bootstrap {
            self.0.insert(id.to_owned(), seen.clone());
        }
        Ok(Some(seen))
    }
}
