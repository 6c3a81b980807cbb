//! One attempt at moving a tenant's rows from a source instance to a target instance.
//!
//! An attempt blocks writes to the source, checks for obstacles, and then copies and verifies the
//! rows. If any of that fails, it allows writes to the source again.
//!
//! # Invariants
//!
//! **No committed write is lost.** Setting the write block waits for the application's transactions
//! that have already written, and rejects all later writes. So the copy, which starts afterwards,
//! sees every committed row. The obstacles are also checked after the block, because the rows may
//! have changed since the tier change was planned.
//!
//! **The target has all of the rows or none.** One transaction replaces the target's rows, compares
//! each table's count and checksum with the source's, and writes the target's witness record (the
//! record in which an instance says which operation last changed it). A crash before that commit
//! leaves the target's rows as they were.
//!
//! **A move never deletes from the source.** After a successful move the source stays blocked, with
//! all of its rows. A later workflow step retains or destroys it.
//!
//! **A finished move is not repeated.** A move replaces the target's rows, so repeating it after
//! the target went live would destroy what the application has written there. The registry asks for
//! exactly that when it is restored from a backup that was taken during the move. Therefore an
//! attempt gives both witness records the same stamp (operation id) and the same time. If both
//! still have them, the source has been blocked ever since the copy, and the attempt returns
//! without copying. If a later operation has changed either record, its stamp is unknown to the
//! restored registry, and opening that instance fails.

use foundation::outbox::Failure;

use super::verified::VerifiedDatabase;
use super::{Database, Observation, Session, WitnessState, WitnessUpdate, WriteAccess, errors};
use crate::drivers::{Call, Instance, Report};

/// Moves the tenant's rows from `call.from` to `call.target`.
pub async fn move_rows<S: Session>(session: &mut S, call: &Call<'_>) -> Result<Report, Failure> {
    let from = call.source()?;
    let tenant = from.tenant_id.ok_or_else(|| Failure::permanent("there is no tenant to move"))?;
    session.require_registered_address(from).await?;
    let mut source = VerifiedDatabase::open(session, from).await?;
    let mut target = VerifiedDatabase::open(session, &call.target).await?;

    if is_already_moved(&source.observation, &target.observation) {
        source.db.close().await?;
        return target.close_with(Ok(Report::default())).await;
    }
    require_no_unrecorded_move(&source.observation, &mut target, from).await?;

    let leaving = source_update(call, from, &source.observation, WitnessState::Leaving);
    let previous = target.observation.witness.as_ref();
    let mut filled = WitnessUpdate::for_target(call, previous, WitnessState::Filled);
    // All attempts at one operation have the same stamp, so the time identifies this attempt.
    filled.witness.written_at = leaving.witness.written_at;

    let result = async {
        source.db.write_witness(&leaving, WriteAccess::Block).await?;
        let obstacles = source.db.move_obstacles(tenant, call.target.placement).await?;
        errors::require_no_obstacles(obstacles)?;
        target.db.copy_from(&mut source.db, tenant, &filled).await
    }
    .await;

    // Closing also rolls back a transaction that a failure has left open, and frees its locks.
    let source_closed = source.db.close().await;
    let target_closed = target.db.close().await;
    if let Err(failure) = result {
        if let Err(unblock_failure) = unblock_source(session, call, from).await {
            return Err(errors::cleanup_failed(&failure, unblock_failure));
        }
        return Err(failure);
    }
    source_closed?;
    target_closed?;
    Ok(Report::default())
}

/// Whether an earlier attempt has copied the rows, and the source has been blocked ever since.
fn is_already_moved(source: &Observation, target: &Observation) -> bool {
    let Some(source_record) = &source.witness else { return false };
    let Some(target_record) = &target.witness else { return false };
    source.is_blocked
        && source_record.state == WitnessState::Leaving
        && target_record.state == WitnessState::Filled
        && source_record.stamp == target_record.stamp
        && source_record.written_at == target_record.written_at
}

/// Fails if an older version without witness records has already completed this move.
///
/// Such a move leaves only a write block on its source. If that source is empty and the target is
/// not, the target is the live copy, and copying again would erase it.
async fn require_no_unrecorded_move(
    source: &Observation,
    target: &mut VerifiedDatabase<impl Database>,
    from: &Instance,
) -> Result<(), Failure> {
    let source_was_emptied = source.witness.is_none() && source.is_blocked && !source.may_have_rows;
    if source_was_emptied && target.db.has_rows().await? {
        return Err(source.disagreement_error(from));
    }
    Ok(())
}

/// The next witness record of the source. It keeps the old tier, because the call has the tier that
/// the tenant is moving to.
fn source_update(
    call: &Call<'_>,
    from: &Instance,
    observation: &Observation,
    state: WitnessState,
) -> WitnessUpdate {
    let previous = observation.witness.as_ref();
    let mut update =
        WitnessUpdate::new(from, call.tenant.as_ref(), previous, state, call.stamp, call.now);
    update.witness.tier = previous.and_then(|previous| previous.tier.clone());
    update
}

/// Makes the source the live copy again after a failed attempt, on a new connection.
async fn unblock_source(
    session: &mut impl Session,
    call: &Call<'_>,
    from: &Instance,
) -> Result<(), Failure> {
    let mut source = VerifiedDatabase::open(session, from).await?;
    let update = source_update(call, from, &source.observation, WitnessState::Live);
    let result = source.db.write_witness(&update, WriteAccess::Allow).await;
    source.close_with(result).await
}
