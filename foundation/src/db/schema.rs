//! Bringing the schema up to this binary's version, and noticing when it has gone beyond that.
//!
//! sqlx's migrator takes no lock on SQLite and a session lock on PostgreSQL, which a pooler
//! breaks. Here one transaction holds the lock and applies everything.

use std::time::Duration;

pub use migrations::Migration;

use super::{Db, Read, Tx};
use crate::{Error, Result};

const WATCH_EVERY: Duration = Duration::from_secs(1);

/// The migrations that the database lacks. Refuses a schema newer than this binary.
pub async fn pending(db: &Db) -> Result<&'static [Migration]> {
    let has_table = if db.is_postgres() {
        "SELECT to_regclass('schema_migrations') IS NOT NULL"
    } else {
        "SELECT count(*) > 0 FROM sqlite_schema WHERE name = 'schema_migrations'"
    };
    match db.one(has_table, &[]).await? {
        (true,) => after(db.0.migrations, applied(db).await?),
        (false,) => Ok(db.0.migrations),
    }
}

/// The migrations that a new database needs.
pub fn all() -> &'static [Migration] {
    migrations::ALL
}

/// Applies the pending migrations and gives them.
pub async fn migrate(db: &Db) -> Result<&'static [Migration]> {
    let mut tx = db.begin_migration().await?;
    let applied = migrate_to(&mut tx, latest(db.0.migrations)).await?;
    // On SQLite a commit checks every foreign key, which is wasted if nothing has changed.
    if !applied.is_empty() {
        tx.commit().await?;
    }
    Ok(applied)
}

/// Waits until a newer release has migrated the database, and gives the error that says so.
pub async fn wait_until_too_new(db: &Db) -> Error {
    loop {
        tokio::time::sleep(WATCH_EVERY).await;
        // An outage says nothing about the schema, and is reported elsewhere.
        let Ok(version) = applied(db).await else { continue };
        if let Err(too_new) = after(db.0.migrations, version) {
            return too_new;
        }
    }
}

pub fn latest(migrations: &[Migration]) -> i64 {
    migrations.last().map_or(0, |migration| migration.version)
}

pub async fn applied(db: &impl Read) -> Result<i64> {
    Ok(db.one::<(i64,)>("SELECT coalesce(max(version), 0) FROM schema_migrations", &[]).await?.0)
}

/// `tx` comes from [`Db::begin_migration`].
pub async fn migrate_to(tx: &mut Tx, version: i64) -> Result<&'static [Migration]> {
    let db = tx.db().clone();
    tx.serialize("tenantry schema").await?;
    tx.script(
        "CREATE TABLE IF NOT EXISTS schema_migrations (
             version    BIGINT PRIMARY KEY,
             applied_at TIMESTAMPTZ NOT NULL
         )",
    )
    .await?;
    let pending = after(db.0.migrations, applied(tx).await?)?;
    let pending = &pending[..pending.partition_point(|migration| migration.version <= version)];
    if db.is_postgres() && !pending.is_empty() {
        // Waits for the writers that have checked the version, and makes later ones wait.
        tx.script("LOCK TABLE schema_migrations IN ACCESS EXCLUSIVE MODE").await?;
    }
    for migration in pending {
        tx.script(migration.sql).await?;
        tx.script(if db.is_postgres() { migration.postgres } else { migration.sqlite }).await?;
        let sql = "INSERT INTO schema_migrations (version, applied_at) VALUES ($1, $2)";
        tx.execute(sql, &[&migration.version, &db.clock().now()]).await?;
    }
    Ok(pending)
}

/// Those of `migrations` that come after the version `applied`. Refuses a version beyond them all.
pub fn after(migrations: &[Migration], applied: i64) -> Result<&[Migration]> {
    let known = latest(migrations);
    if applied > known {
        let detail = format!(
            "the database has schema version {applied}, but this binary knows only up to \
             {known}; run a newer Tenantry"
        );
        return Err(Error::conflict("schema_too_new", detail));
    }
    Ok(&migrations[migrations.partition_point(|migration| migration.version <= applied)..])
}
