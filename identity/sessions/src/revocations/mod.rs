//! Revokes access tokens before they expire, without a query for each token check.
//!
//! An access token is a signed JWT, so it cannot be deleted. Instead, [`revoke`] stores the id of a
//! token, a grant or a client. Each node polls those ids, and the status of recently changed
//! tenants, into memory, and checks tokens against that copy.
//!
//! # Invariants
//!
//! **A revocation takes effect at once on the node that commits it.** The commit increases
//! [`Db::token_changes`]. A token check that finds this counter ahead of the last poll polls before
//! it answers. Each poll reads the counter before it runs its queries, so it never claims a change
//! that it may have missed. Other nodes see the revocation at their next poll, within about
//! [`POLL_EVERY`].
//!
//! **Polls do not skip rows.** A row's time is set before its transaction commits, and the nodes'
//! clocks differ, so a row can appear with a time before the previous poll. Each poll therefore
//! reads the 30 seconds before the previous one again. This relies on commit delay and clock skew
//! together staying below those 30 seconds.
//!
//! **A revocation outlives the tokens that it revokes.** It is kept for the lifetime of a token
//! plus two minutes, and a node's first poll reads that whole period. Older entries can be dropped,
//! which keeps the copy small. The same holds for tenants: an inactive tenant gets no new tokens,
//! so only a recent change of status can affect an unexpired one.
//!
//! **An outage of the database is tolerated for a limited time.** While polls fail, checks use the
//! copy in memory. Once the last successful poll is as old as a token's lifetime, or if no poll has
//! succeeded yet, checks fail with `Unavailable`.

mod store;

use std::collections::HashMap;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use anyhow::anyhow;
use chrono::TimeDelta;
use foundation::db::{Db, Tx};
use foundation::{DateTime, Error, ErrorCode, Result, TenantId};
use tenants::Status;

use crate::tokens::TOKEN_LIFETIME;
use crate::tokens::claims::VerifiedClaims;
use crate::tokens::verify::InvalidToken;

pub const POLL_EVERY: Duration = Duration::from_millis(500);
const POLL_TIMEOUT: Duration = Duration::from_secs(2);
/// How far before the previous poll each poll starts reading.
const POLL_OVERLAP: TimeDelta = TimeDelta::seconds(30);
/// How long a revocation is kept. After this time, every token issued before it has expired.
const RETENTION: TimeDelta = TimeDelta::seconds(TOKEN_LIFETIME.num_seconds() + 120);
/// How long a node keeps accepting tokens while it cannot read the database.
const MAX_STALENESS: TimeDelta = TOKEN_LIFETIME;

/// Revokes the access tokens issued so far whose `jti`, `sid` or `client_id` claim is `id`.
pub async fn revoke(tx: &mut Tx, id: &str) -> Result<()> {
    tx.affects_tokens();
    let expires_at = tx.now() + RETENTION;
    store::upsert(tx, id, expires_at).await
}

/// One node's copy of the recent revocations and tenant changes.
#[derive(Default)]
pub struct Revocations {
    state: RwLock<State>,
    /// Held during a poll, so that concurrent requests share one query.
    poll_lock: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// When each token, grant or client was revoked, by its id.
    revoked: HashMap<String, DateTime>,
    changed_tenants: HashMap<TenantId, TenantChange>,
    last_successful_poll: Option<Poll>,
    pruned_at: DateTime,
    /// Whether the most recent poll failed.
    is_failing: bool,
}

struct TenantChange {
    at: DateTime,
    status: Status,
}

#[derive(Clone, Copy)]
struct Poll {
    started_at: DateTime,
    /// The value of [`Db::token_changes`] when the poll started.
    token_changes: u64,
}

impl State {
    /// Whether a request must poll before it relies on this copy. While polls are failing, only
    /// the background task retries, so that requests do not each wait for a timeout.
    fn needs_poll(&self, now: DateTime, token_changes: u64) -> bool {
        let is_outdated = |poll: Poll| {
            poll.token_changes < token_changes || poll.started_at + MAX_STALENESS <= now
        };
        !self.is_failing && self.last_successful_poll.is_none_or(is_outdated)
    }

    fn is_revoked(&self, claims: &VerifiedClaims) -> bool {
        self.revoked.contains_key(&claims.jti)
            || claims.sid.as_ref().is_some_and(|grant| self.revoked.contains_key(grant))
            // A deleted client's id can be used again, so only its earlier tokens are revoked.
            || self.revoked.get(&claims.client_id).is_some_and(|at| claims.iat <= at.timestamp())
    }

    fn is_tenant_inactive(&self, tenant: TenantId) -> bool {
        self.changed_tenants.get(&tenant).is_some_and(|change| change.status != Status::Active)
    }

    /// Drops the entries that can no longer affect a token, at most once per `POLL_OVERLAP`.
    fn prune(&mut self, now: DateTime) {
        if self.pruned_at + POLL_OVERLAP < now {
            self.revoked.retain(|_, at| now < *at + RETENTION);
            self.changed_tenants.retain(|_, change| now < change.at + RETENTION);
            self.pruned_at = now;
        }
    }
}

impl Revocations {
    fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the last poll failed. The database is then probably down, so a caller that has a
    /// cached answer can use it without waiting for its own query to fail.
    pub fn is_failing(&self) -> bool {
        self.state().is_failing
    }

    /// Whether this copy is recent enough to check tokens against.
    pub(crate) fn is_usable(&self, now: DateTime) -> bool {
        self.state().last_successful_poll.is_some_and(|poll| now < poll.started_at + MAX_STALENESS)
    }

    /// Returns when the tenant last changed, if that was within the retention time.
    pub fn tenant_changed_at(&self, id: TenantId) -> Option<DateTime> {
        self.state().changed_tenants.get(&id).map(|change| change.at)
    }

    /// Returns why a correctly signed token must be rejected, if it must. Fails if this copy is
    /// too old to tell.
    pub(crate) async fn reason_to_reject(
        &self,
        db: &Db,
        claims: &VerifiedClaims,
    ) -> Result<Option<InvalidToken>> {
        let now = db.clock().now();
        let token_changes = db.token_changes();
        let needs_poll = || self.state().needs_poll(now, token_changes);
        if needs_poll() {
            let _guard = self.poll_lock.lock().await;
            // Another request may have polled while this one waited for the lock.
            if needs_poll() {
                self.poll_while_locked(db).await;
            }
        }
        if !self.is_usable(now) {
            let detail =
                "The database has been out of reach too long to tell whether a token is revoked.";
            return Err(Error::with_code(ErrorCode::Unavailable, detail));
        }

        let state = self.state();
        if state.is_revoked(claims) {
            return Ok(Some(InvalidToken::Revoked));
        }
        if claims.tenant_id.is_some_and(|tenant| state.is_tenant_inactive(tenant)) {
            return Ok(Some(InvalidToken::TenantInactive));
        }
        Ok(None)
    }

    /// Reads the new revocations and tenant changes from the database.
    pub(crate) async fn poll(&self, db: &Db) {
        let _guard = self.poll_lock.lock().await;
        self.poll_while_locked(db).await;
    }

    async fn poll_while_locked(&self, db: &Db) {
        let now = db.clock().now();
        let token_changes = db.token_changes();
        let oldest_relevant = now - RETENTION;
        let since = match self.state().last_successful_poll {
            Some(poll) => (poll.started_at.min(now) - POLL_OVERLAP).max(oldest_relevant),
            None => oldest_relevant,
        };

        let queries = async {
            let revoked = store::list_since(db, since).await?;
            let changed_tenants = tenants::revised_since(db, since).await?;
            Ok((revoked, changed_tenants))
        };
        let result = match tokio::time::timeout(POLL_TIMEOUT, queries).await {
            Ok(result) => result,
            Err(_) => Err(Error::internal(anyhow!("no answer in time"))),
        };

        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        let was_failing = std::mem::replace(&mut state.is_failing, result.is_err());
        let (revoked, changed_tenants) = match result {
            Ok(rows) => rows,
            Err(error) => {
                if !was_failing {
                    tracing::warn!(%error, "cannot read revocations; using those in memory");
                }
                return;
            }
        };
        state.revoked.extend(revoked);
        for (id, at, status) in changed_tenants {
            state.changed_tenants.insert(id, TenantChange { at, status });
        }
        state.last_successful_poll = Some(Poll { started_at: now, token_changes });
        state.prune(now);
    }
}
