//! The actions on one instance. Each begins by checking that the instance agrees with the registry.

use foundation::outbox::Failure;
use tenants::Placement;

use super::{Database, Entry, Observation, Session, Witness, WitnessState, Writes};
use crate::Role;
use crate::drivers::migrations::Migrations;
use crate::drivers::{Call, Instance, Report, sql};

/// An open instance that was found to agree with the registry.
pub struct Verified<D> {
    pub db: D,
    pub seen: Observation,
}

impl<D: Database> Verified<D> {
    /// `None` if the instance does not exist.
    pub async fn find<S: Session<Database = D>>(
        session: &mut S,
        instance: &Instance,
    ) -> Result<Option<Self>, Failure> {
        let Some(mut db) = session.open(instance).await? else { return Ok(None) };
        let seen = Observation::of(&mut db, instance).await?;
        if !instance.is_pool() && !seen.agrees_with(instance) {
            db.close().await?;
            return Err(seen.disagreement(instance));
        }
        Ok(Some(Self { db, seen }))
    }

    pub async fn open<S: Session<Database = D>>(
        session: &mut S,
        instance: &Instance,
    ) -> Result<Self, Failure> {
        Self::find(session, instance).await?.ok_or_else(sql::gone)
    }

    /// Notes in the instance what `call` has made of it.
    async fn record(
        &mut self,
        call: &Call<'_>,
        state: WitnessState,
        writes: Writes,
    ) -> Result<(), Failure> {
        let entry = Entry::of_call(call, self.seen.witness.as_ref(), state);
        self.db.record(&entry, writes).await?;
        self.seen.witness = Some(entry.witness);
        Ok(())
    }

    /// Closes the database whatever the outcome, so that SQLite leaves no journal behind.
    pub async fn finish<T>(self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        let closed = self.db.close().await;
        let value = outcome?;
        closed?;
        Ok(value)
    }
}

fn state_when_made(instance: &Instance) -> WitnessState {
    if instance.role == Role::Incoming { WitnessState::Incoming } else { WitnessState::Live }
}

/// Makes a pool, a bridge or a silo.
pub async fn create(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    let mut target = call.target.clone();
    if target.is_pool() {
        refuse_second_pool(session, &target).await?;
    }
    // An instance that is made again, after it was lost, starts without a record.
    target.stamps.adopt(None);
    let created = session.create(&target).await?;
    if let Some(outputs) = &created.outputs {
        target.outputs.clone_from(outputs);
    }
    let mut instance = Verified::open(session, &target).await?;
    let outcome = async {
        let report = migrate(&mut instance.db, &target, migrations).await?;
        if !target.is_pool() {
            instance.record(call, state_when_made(&target), Writes::Unchanged).await?;
        }
        Ok(Report { outputs: created.outputs, secrets: created.secrets, ..report })
    };
    let outcome = outcome.await;
    instance.finish(outcome).await
}

/// A registry from an old backup may not know the pool that tenants' rows are in.
async fn refuse_second_pool(session: &mut impl Session, pool: &Instance) -> Result<(), Failure> {
    for found in session.list().await? {
        if found.placement != Placement::Pool || found.id == pool.id {
            continue;
        }
        let other =
            Instance { id: found.id, home: found.id, outputs: found.outputs, ..pool.clone() };
        let Some(mut db) = session.open(&other).await? else { continue };
        let witness: Option<Witness> = db.witness().await?;
        db.close().await?;
        // A pool has a record of its own only once it is retained.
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

async fn migrate(
    db: &mut impl Database,
    instance: &Instance,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    db.migrate(migrations, &instance.unprotected_tables).await?;
    let mut report = Report { version: Some(migrations.version()), ..Report::default() };
    if instance.is_pool() {
        let found = db.unprotected_tables().await?;
        report.unprotected_tables = Some(found.into_iter().map(|found| found.table).collect());
    }
    Ok(report)
}

/// Gives a tenant a share of the pool.
pub async fn join(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let mut share = Verified::open(session, &call.target).await?;
    // A share that rows will move into opens when the rows are there.
    let writes = if call.from.is_some() { Writes::Unchanged } else { Writes::Allow };
    let outcome = share.record(call, state_when_made(&call.target), writes).await;
    share.finish(outcome).await?;
    Ok(Report::default())
}

pub async fn update(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    if call.target.sharer().is_some() {
        return Ok(Report::default());
    }
    let mut instance = Verified::open(session, &call.target).await?;
    let outcome = migrate(&mut instance.db, &call.target, migrations).await;
    instance.finish(outcome).await
}

/// Takes a retained instance back into use, or prepares a stale share to be overwritten.
pub async fn reopen(
    session: &mut impl Session,
    call: &Call<'_>,
    migrations: &Migrations,
) -> Result<Report, Failure> {
    let mut instance = Verified::open(session, &call.target).await?;
    let outcome = async {
        if call.from.is_some() {
            // Its rows stay stale until the move has replaced them.
            instance.record(call, WitnessState::Moved, Writes::Unchanged).await?;
            return Ok(Report::default());
        }
        instance.record(call, state_when_made(&call.target), Writes::Allow).await?;
        if call.target.sharer().is_some() {
            return Ok(Report::default());
        }
        migrate(&mut instance.db, &call.target, migrations).await
    };
    let outcome = outcome.await;
    instance.finish(outcome).await
}

/// Makes the instance the live one again, and allows writes.
pub async fn restore(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let mut instance = Verified::open(session, &call.target).await?;
    let outcome = instance.record(call, WitnessState::Live, Writes::Allow).await;
    instance.finish(outcome).await?;
    Ok(Report::default())
}

/// Blocks writes for good. It reports an instance that has no data to keep as not existing.
pub async fn close(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let Some(mut instance) = Verified::find(session, &call.target).await? else {
        return Ok(Report::exists(false));
    };
    let state = call.target.retained_because.map_or(WitnessState::Disputed, WitnessState::from);
    let outcome = instance.record(call, state, Writes::Block).await;
    instance.finish(outcome).await?;
    Ok(Report::default())
}

pub async fn deprovision(session: &mut impl Session, call: &Call<'_>) -> Result<Report, Failure> {
    let target = &call.target;
    let found = Verified::find(session, target).await?;
    match (target.sharer(), found) {
        (Some(tenant), Some(mut share)) => {
            let outcome = async {
                sql::refuse(share.db.erasure_obstacles().await?)?;
                // The record may say `erased` only once the rows are gone.
                share.record(call, WitnessState::Orphaned, Writes::Block).await?;
                share.db.delete_rows(tenant).await?;
                share.record(call, WitnessState::Erased, Writes::Unchanged).await
            };
            let outcome = outcome.await;
            share.finish(outcome).await?;
        }
        (Some(_), None) => {}
        (None, found) => {
            if let Some(instance) = found {
                instance.db.close().await?;
            }
            session.destroy(target).await?;
        }
    }
    Ok(Report::default())
}

/// Whether an instance exists or, for a share, whether any of its rows do.
pub async fn check(session: &mut impl Session, target: &Instance) -> Result<Report, Failure> {
    if target.sharer().is_none() {
        return Ok(Report::exists(session.exists(target).await?));
    }
    let Some(mut db) = session.open(target).await? else { return Ok(Report::exists(false)) };
    let obstacles = if target.is_leaving { db.erasure_obstacles().await? } else { Vec::new() };
    let has_rows = db.has_rows().await?;
    db.close().await?;
    sql::refuse(obstacles)?;
    Ok(Report::exists(has_rows))
}
