//! One attempt at a move: block the source, copy and verify, and unblock it if that fails.
//!
//! A move replaces the target's rows, so repeating it after the target went live would destroy
//! what was written there. That happens when a backup taken during the move is restored. An attempt
//! therefore gives the records of both ends the same stamp and time. As long as both still have
//! them, the source has been blocked ever since the copy, and the move is done.

use foundation::outbox::Failure;

use super::actions::Verified;
use super::{Database, Entry, Observation, Session, Witness, WitnessState, Writes};
use crate::drivers::{Call, Instance, Report, sql};

pub async fn move_in<S: Session>(session: &mut S, call: &Call<'_>) -> Result<Report, Failure> {
    let from = call.source()?;
    let tenant = from.tenant_id.ok_or_else(|| Failure::permanent("there is no tenant to move"))?;
    session.require_registered_address(from).await?;
    let mut source = Verified::open(session, from).await?;
    let mut target = Verified::open(session, &call.target).await?;
    if is_done(&source.seen, &target.seen) {
        source.db.close().await?;
        return target.finish(Ok(Report::default())).await;
    }
    refuse_emptied_source(&source.seen, &mut target, from).await?;

    let leaving = source_entry(call, from, &source.seen, WitnessState::Leaving);
    let mut filled = Entry::of_call(call, target.seen.witness.as_ref(), WitnessState::Filled);
    filled.witness.written_at = leaving.witness.written_at;
    let outcome = async {
        source.db.record(&leaving, Writes::Block).await?;
        sql::refuse(source.db.move_obstacles(tenant, call.target.placement).await?)?;
        target.db.copy_from(&mut source.db, tenant, &filled).await
    };
    let outcome = outcome.await;
    // Closing also ends a transaction that the failure left open, with its locks.
    let closed = source.db.close().await.and(target.db.close().await);
    if let Err(cause) = outcome {
        let unblocked = unblock(session, call, from).await;
        unblocked.map_err(|failure| sql::after(&cause, failure))?;
        return Err(cause);
    }
    closed?;
    Ok(Report::default())
}

fn is_done(source: &Observation, target: &Observation) -> bool {
    let (Some(left), Some(filled)) = (&source.witness, &target.witness) else { return false };
    source.is_blocked
        && left.state == WitnessState::Leaving
        && filled.state == WitnessState::Filled
        && left.stamp == filled.stamp
        && left.written_at == filled.written_at
}

/// A move that wrote no witness records leaves only a write block as its trace. If that source is
/// empty and the target is not, the move was completed, and the target is the live copy.
async fn refuse_emptied_source(
    source: &Observation,
    target: &mut Verified<impl Database>,
    from: &Instance,
) -> Result<(), Failure> {
    let is_emptied = source.witness.is_none() && source.is_blocked && !source.may_have_rows;
    if is_emptied && target.db.has_rows().await? {
        return Err(source.disagreement(from));
    }
    Ok(())
}

/// The source's record keeps the tier that the tenant is leaving.
fn source_entry(
    call: &Call<'_>,
    from: &Instance,
    seen: &Observation,
    state: WitnessState,
) -> Entry {
    let previous: Option<&Witness> = seen.witness.as_ref();
    let mut entry = Entry::new(from, call.tenant.as_ref(), previous, state, call.stamp, call.now);
    entry.witness.tier = previous.and_then(|previous| previous.tier.clone());
    entry
}

async fn unblock(
    session: &mut impl Session,
    call: &Call<'_>,
    from: &Instance,
) -> Result<(), Failure> {
    let mut source = Verified::open(session, from).await?;
    let entry = source_entry(call, from, &source.seen, WitnessState::Live);
    let outcome = source.db.record(&entry, Writes::Allow).await;
    source.finish(outcome).await
}
