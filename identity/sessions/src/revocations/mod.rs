//! What has ended while its tokens may still be alive, in memory so that a check needs no query.

use std::collections::HashMap;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use chrono::TimeDelta;
use foundation::db::{Db, Read, Tx};
use foundation::{DateTime, Error, ErrorCode, Result, TenantId};
use tenants::Status;

use crate::tokens::TOKEN_LIFETIME;
use crate::tokens::claims::VerifiedClaims;

pub const POLL_EVERY: Duration = Duration::from_millis(500);
const POLL_WITHIN: Duration = Duration::from_secs(2);
/// Rows commit out of order, and nodes' clocks differ, so each poll reads this far back again.
const OVERLAP: TimeDelta = TimeDelta::seconds(30);
/// By then every token from before has expired.
const KEPT: TimeDelta = TimeDelta::seconds(TOKEN_LIFETIME.num_seconds() + 120);
/// How long tokens pass while the database cannot be read.
const BLIND_FOR: TimeDelta = TOKEN_LIFETIME;

/// Ends the tokens issued so far with this `jti`, `sid` or `client_id`.
pub async fn revoke(tx: &mut Tx, id: &str) -> Result<()> {
    let sql = "INSERT INTO revocations (id, revoked_at, expires_at) VALUES ($1, $2, $3)
               ON CONFLICT (id) DO UPDATE SET revoked_at = $2, expires_at = $3";
    tx.affects_tokens();
    tx.execute(sql, &[&id, &tx.now(), &(tx.now() + KEPT)]).await.map(drop)
}

#[derive(Default)]
pub struct Revocations {
    known: RwLock<Known>,
    polling: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    ended: HashMap<String, DateTime>,
    /// The tenants that have changed lately.
    tenants: HashMap<TenantId, (DateTime, Status)>,
    /// When the last poll that worked began, and how many of this node's own changes it saw.
    read: Option<(DateTime, u64)>,
    pruned_at: DateTime,
    is_failing: bool,
}

impl Revocations {
    fn known(&self) -> RwLockReadGuard<'_, Known> {
        self.known.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the last poll failed, so that a caller with a fallback need not wait for its own
    /// query.
    pub fn is_failing(&self) -> bool {
        self.known().is_failing
    }

    pub(crate) fn is_usable(&self, now: DateTime) -> bool {
        self.known().read.is_some_and(|(at, _)| now < at + BLIND_FOR)
    }

    pub fn tenant_changed_at(&self, id: TenantId) -> Option<DateTime> {
        self.known().tenants.get(&id).map(|(at, _)| *at)
    }

    /// Why the token no longer counts. What this node has committed counts at once.
    pub async fn against(&self, db: &Db, claims: &VerifiedClaims) -> Result<Option<&'static str>> {
        let (now, changes) = (db.clock().now(), db.token_changes());
        let is_behind = || {
            let known = self.known();
            !known.is_failing
                && known.read.is_none_or(|(at, seen)| seen < changes || at + BLIND_FOR <= now)
        };
        if is_behind() {
            let _turn = self.polling.lock().await;
            if is_behind() {
                self.read(db).await;
            }
        }
        if !self.is_usable(now) {
            let detail =
                "The database has been out of reach too long to tell whether a token is revoked.";
            return Err(Error::with_code(ErrorCode::Unavailable, detail));
        }
        let known = self.known();
        let is_ended = known.ended.contains_key(&claims.jti)
            || claims.sid.as_ref().is_some_and(|grant| known.ended.contains_key(grant))
            // A client may come back under its old name.
            || known.ended.get(&claims.client_id).is_some_and(|at| claims.iat <= at.timestamp());
        Ok(match claims.tenant_id.and_then(|id| known.tenants.get(&id)) {
            _ if is_ended => Some("The token has been revoked."),
            Some((_, status)) if *status != Status::Active => Some("The tenant is not active."),
            _ => None,
        })
    }

    pub async fn poll(&self, db: &Db) {
        let _turn = self.polling.lock().await;
        self.read(db).await;
    }

    async fn read(&self, db: &Db) {
        let (now, changes) = (db.clock().now(), db.token_changes());
        let since = self
            .known()
            .read
            .map(|(at, _)| at.min(now) - OVERLAP)
            .unwrap_or_default()
            .max(now - KEPT);
        let reading = async {
            let sql = "SELECT id, revoked_at FROM revocations WHERE revoked_at > $1";
            let ended = db.all::<(String, DateTime)>(sql, &[&since]).await?;
            Ok((ended, tenants::revised_since(db, since).await?))
        };
        let late = |_| Err(Error::internal(anyhow::anyhow!("no answer in time")));
        let found: Result<_> =
            tokio::time::timeout(POLL_WITHIN, reading).await.unwrap_or_else(late);
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        let was_failing = std::mem::replace(&mut known.is_failing, found.is_err());
        let (ended, tenants) = match found {
            Ok(found) => found,
            Err(_) if was_failing => return,
            Err(error) => {
                return tracing::warn!(%error, "cannot read revocations; using those in memory");
            }
        };
        known.ended.extend(ended);
        known.tenants.extend(tenants.into_iter().map(|(id, at, status)| (id, (at, status))));
        known.read = Some((now, changes));
        if known.pruned_at + OVERLAP < now {
            known.ended.retain(|_, at| now < *at + KEPT);
            known.tenants.retain(|_, (at, _)| now < *at + KEPT);
            known.pruned_at = now;
        }
    }
}
