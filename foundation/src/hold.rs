//! The hold that a restore puts on an installation.
//!
//! A backup does not know what happened after it was made. Its unfinished jobs could repeat a move,
//! delete a tenant that has come back, or cancel a subscription that is in use. So a restored
//! installation signs people in at once, but such jobs wait until an operator releases the hold.

use std::time::Duration;

use crate::db::{Read, Tx};
use crate::outbox::{Failure, Lane, Retry};
use crate::{Actor, DateTime, Result, TenantId};

/// What a held job or workflow shows as its cause.
pub const CAUSE: &str = "held, because this installation was restored from a backup; \
                         run `tenantry reconcile`, and then `tenantry reconcile --release`";

/// What the hold means, for the console, `doctor` and the log.
pub const EFFECT: &str = "Sign-in works, but tier changes, offboardings, rollouts, the removal of \
                          resources and all changes at Stripe wait.";

/// What an operator does about the hold.
pub const ADVICE: &str = "run `tenantry reconcile` to compare the registry with what exists, and \
                          then `tenantry reconcile --release`";

/// A release wakes the held jobs. This covers a job that was being put to sleep at that moment.
const LOOK_AGAIN: Duration = Duration::from_secs(10);

crate::events! {
    operator_only = true;
    HoldReleased = "installation.released" { tenant_id: Option<TenantId>, held_since: DateTime }
}

/// When the hold began, if there is one.
pub async fn since(db: &impl Read) -> Result<Option<DateTime>> {
    let sql = "SELECT held_since FROM installation WHERE held_since IS NOT NULL";
    let found: Option<(DateTime,)> = db.optional(sql, &[]).await?;
    Ok(found.map(|(since,)| since))
}

pub async fn is_active(db: &impl Read) -> Result<bool> {
    Ok(since(db).await?.is_some())
}

pub async fn begin(tx: &mut Tx) -> Result<()> {
    tx.execute("UPDATE installation SET held_since = $1", &[&tx.now()]).await?;
    Ok(())
}

/// Lets the held jobs run. Does nothing if there is no hold.
pub async fn release(tx: &mut Tx) -> Result<()> {
    let Some(held_since) = since(tx).await? else { return Ok(()) };
    tx.execute("UPDATE installation SET held_since = NULL", &[]).await?;
    for lane in [Lane::Workflows, Lane::Resources, Lane::Pools] {
        tx.hasten_waiting(lane, CAUSE).await?;
    }
    tx.wake_on_commit(Lane::Billing);
    tx.record(&Actor::System, HoldReleased { tenant_id: None, held_since }).await
}

/// What a job returns in order to wait for the release. It does not count as a failed attempt.
pub fn wait() -> Failure {
    Failure::new(CAUSE, Retry::Waiting(LOOK_AGAIN))
}
