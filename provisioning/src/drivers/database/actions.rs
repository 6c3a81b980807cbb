//! The actions that work on one instance. A move works on two, and is in `moves`.
//!
//! Every action that changes an instance first checks its witness record, in which the instance
//! says whose it is and which operation last changed it. The action stops if the record disagrees
//! with the registry.

use foundation::outbox::Failure;
use tenants::Placement;

use super::verified::VerifiedDatabase;
use super::{Database, Session, WitnessState, WriteAccess, errors};
use crate::Role;
use crate::drivers::migrations::Migrations;
use crate::drivers::{Call, Instance, Report};

/// The state to record for an instance that has just been created or reopened.
fn initial_state(instance: &Instance) -> WitnessState {
    if instance.role == Role::Incoming { WitnessState::Incoming } else { WitnessState::Live }
}

/// Creates and migrates a pool, or a tenant's own schema (a bridge) or database (a silo).
pub async fn create(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    let mut target = call.target.clone();
    if target.is_pool() {
        require_no_other_pool(session, &target).await?;
    }

    // An instance that was lost, and is now created again, starts without a witness record.
    target.stamps.adopt(None);
    let created = session.create(&target).await?;
    if let Some(outputs) = &created.outputs {
        target.outputs.clone_from(outputs);
    }

    let mut instance = VerifiedDatabase::open(session, &target).await?;
    let result = async {
        let report = migrate(&mut instance.db, &target, migrations).await?;
        if !target.is_pool() {
            instance.write_witness(call, initial_state(&target), WriteAccess::Unchanged).await?;
        }
        Ok(Report { outputs: created.outputs, secrets: created.secrets, ..report })
    }
    .await;
    instance.close_with(result).await
}

/// Fails if the resource already has a pool other than `pool`.
///
/// A registry from an old backup may not know the pool that holds the tenants' rows. If it created
/// a second one, those tenants would be given an empty database.
async fn require_no_other_pool(session: &mut impl Session, pool: &Instance) -> Result<(), Failure> {
    for found in session.list().await? {
        if found.placement != Placement::Pool || found.id == pool.id {
            continue;
        }
        let other =
            Instance { id: found.id, storage_id: found.id, outputs: found.outputs, ..pool.clone() };
        let Some(mut db) = session.open(&other).await? else { continue };
        let witness = db.read_witness().await?;
        db.close().await?;

        // A pool gets a witness record of its own only when it is taken out of use and retained.
        if witness.is_none() {
            return Err(Failure::permanent(format!(
                "it has a pool already, {}, which the registry does not know; run \
                 `tenantry reconcile --update-registry` to use that one",
                found.location
            )));
        }
    }
    Ok(())
}

/// Applies the pending migrations, and reports the new version.
async fn migrate(
    db: &mut impl Database,
    instance: &Instance,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    db.migrate(migrations, &instance.unprotected_tables).await?;
    let mut report = Report { version: Some(migrations.version()), ..Report::default() };
    if instance.is_pool() {
        let unprotected = db.unprotected_tables().await?;
        report.unprotected_tables = Some(unprotected.into_iter().map(|table| table.name).collect());
    }
    Ok(report)
}

/// Gives a tenant a share of the pool.
pub async fn join_pool(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let mut share = VerifiedDatabase::open(session, &call.target).await?;
    // If a move follows, the move allows writes once the tenant's rows have arrived.
    let access = if call.from.is_some() { WriteAccess::Unchanged } else { WriteAccess::Allow };
    let result = share.write_witness(call, initial_state(&call.target), access).await;
    share.close_with(result).await?;
    Ok(Report::default())
}

/// Applies the pending migrations. A share has no schema of its own, so it needs none.
pub async fn update(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    if call.target.pool_tenant().is_some() {
        return Ok(Report::default());
    }
    let mut instance = VerifiedDatabase::open(session, &call.target).await?;
    let result = migrate(&mut instance.db, &call.target, migrations).await;
    instance.close_with(result).await
}

/// Takes a retained instance (one that was out of use, but kept) back into use.
///
/// If a move follows, the instance is a stale share of a pool, and is only prepared for that move.
pub async fn reopen(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    let mut instance = VerifiedDatabase::open(session, &call.target).await?;
    let result = async {
        if call.from.is_some() {
            // The share's rows stay stale, and its writes blocked, until the move replaces them.
            instance.write_witness(call, WitnessState::Moved, WriteAccess::Unchanged).await?;
            return Ok(Report::default());
        }
        instance.write_witness(call, initial_state(&call.target), WriteAccess::Allow).await?;
        if call.target.pool_tenant().is_some() {
            return Ok(Report::default());
        }
        migrate(&mut instance.db, &call.target, migrations).await
    }
    .await;
    instance.close_with(result).await
}

/// Marks the instance as the tenant's live copy again, and allows writes to it.
pub async fn restore(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let mut instance = VerifiedDatabase::open(session, &call.target).await?;
    let result = instance.write_witness(call, WitnessState::Live, WriteAccess::Allow).await;
    instance.close_with(result).await?;
    Ok(Report::default())
}

/// Blocks writes to the instance, so that it can be retained.
///
/// Reports `exists: false` if the instance is missing, or was never created far enough to hold
/// data.
pub async fn close(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let Some(mut instance) = VerifiedDatabase::open_if_exists(session, &call.target).await? else {
        return Ok(Report::exists(false));
    };
    let state = call.target.retained_because.map_or(WitnessState::Disputed, WitnessState::from);
    let result = instance.write_witness(call, state, WriteAccess::Block).await;
    instance.close_with(result).await?;
    Ok(Report::default())
}

/// Destroys an instance. For a tenant's share, it deletes the tenant's rows from the pool.
pub async fn deprovision(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let target = &call.target;
    let existing = VerifiedDatabase::open_if_exists(session, target).await?;

    let Some(tenant) = target.pool_tenant() else {
        // The instance was opened only to check its witness record. `destroy` runs even if it
        // could not be found, in order to remove leftovers such as its roles.
        if let Some(instance) = existing {
            instance.db.close().await?;
        }
        session.destroy(target).await?;
        return Ok(Report::default());
    };

    if let Some(mut share) = existing {
        let result = async {
            errors::require_no_obstacles(share.db.erasure_obstacles().await?)?;
            // The record must not say `erased` until the rows are gone.
            share.write_witness(call, WitnessState::Orphaned, WriteAccess::Block).await?;
            share.db.delete_rows(tenant).await?;
            share.write_witness(call, WitnessState::Erased, WriteAccess::Unchanged).await
        }
        .await;
        share.close_with(result).await?;
    }
    Ok(Report::default())
}

/// Reports whether an instance exists. A share exists if the pool has any of its tenant's rows.
pub async fn check(session: &mut impl Session, target: &Instance) -> Result<Report, Failure> {
    if target.pool_tenant().is_none() {
        return Ok(Report::exists(session.exists(target).await?));
    }

    let Some(mut db) = session.open(target).await? else { return Ok(Report::exists(false)) };
    // A deletion cannot be confirmed while the pool has rows that could be this tenant's.
    let obstacles =
        if target.is_deprovisioning { db.erasure_obstacles().await? } else { Vec::new() };
    let has_rows = db.has_rows().await?;
    db.close().await?;
    errors::require_no_obstacles(obstacles)?;
    Ok(Report::exists(has_rows))
}
