//! The hold that pauses destructive jobs after an installation is restored from a backup.
//!
//! A backup knows nothing of what happened after it was made. Its unfinished jobs could move a
//! tenant's data a second time, delete a tenant whose offboarding was cancelled, or cancel a
//! subscription that is in use. So a restored installation lets people sign in immediately, but
//! such jobs wait until an operator releases the hold.
//!
//! The outbox runs no billing jobs during the hold. Other handlers that can destroy something check
//! [`is_active`] themselves, and return [`wait`].

use std::time::Duration;

use crate::db::{Read, Tx};
use crate::installation::store;
use crate::outbox::{Failure, Lane, Retry};
use crate::{Actor, DateTime, Result, TenantId};

/// The reason that a waiting job or workflow shows. [`release`] finds waiting jobs by this text.
pub const CAUSE: &str = "held, because this installation was restored from a backup; \
                         run `tenantry reconcile`, and then `tenantry reconcile --release`";

/// Explains the hold in the console, in `tenantry doctor` and in the log.
pub const EFFECT: &str = "Sign-in works, but tier changes, offboardings, rollouts, the removal of \
                          resources and all changes at Stripe wait.";

/// Tells an operator how to end the hold.
pub const ADVICE: &str = "run `tenantry reconcile` to compare the registry with what exists, and \
                          then `tenantry reconcile --release`";

/// How often a waiting job checks the hold again. [`release`] wakes the jobs that are waiting, but
/// it misses a job that is running and about to wait.
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

crate::events! {
    operator_only = true;
    HoldReleased = "installation.released" { tenant_id: Option<TenantId>, held_since: DateTime }
}

/// When the hold began, if there is one.
pub async fn since(db: &impl Read) -> Result<Option<DateTime>> {
    store::held_since(db).await
}

pub async fn is_active(db: &impl Read) -> Result<bool> {
    Ok(since(db).await?.is_some())
}

/// Puts the installation on hold.
pub async fn begin(tx: &mut Tx) -> Result<()> {
    let now = tx.now();
    store::set_held_since(tx, Some(now)).await
}

/// Ends the hold, and wakes the jobs that waited for that. Does nothing if there is no hold.
pub async fn release(tx: &mut Tx) -> Result<()> {
    let Some(held_since) = since(tx).await? else { return Ok(()) };
    store::set_held_since(tx, None).await?;
    for lane in [Lane::Workflows, Lane::Resources, Lane::Pools] {
        tx.retry_now_by_cause(lane, CAUSE).await?;
    }
    tx.wake_on_commit(Lane::Billing);
    tx.record(&Actor::System, HoldReleased { tenant_id: None, held_since }).await
}

/// A handler returns this to wait until the hold ends. It does not count as a failed attempt.
pub fn wait() -> Failure {
    Failure::new(CAUSE, Retry::Waiting(RECHECK_INTERVAL))
}
