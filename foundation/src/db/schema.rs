//! Applies schema migrations, and detects a schema that is newer than this binary.
//!
//! sqlx's migrator is not used. It takes no lock on SQLite, and on PostgreSQL it takes a session
//! lock, which does not work through PgBouncer. Here, one transaction holds the lock and applies
//! all pending migrations.

use std::time::Duration;

pub use migrations::Migration;

use super::{Db, Read, Tx};
use crate::{Error, ErrorCode, Result};

const VERSION_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// All migrations of this binary, oldest first.
pub fn all() -> &'static [Migration] {
    migrations::ALL
}

/// The migrations that have not been applied yet. Fails if the schema is newer than this binary.
pub async fn pending(db: &Db) -> Result<&'static [Migration]> {
    let sql = if db.is_postgres() {
        "SELECT to_regclass('schema_migrations') IS NOT NULL"
    } else {
        "SELECT count(*) > 0 FROM sqlite_schema WHERE name = 'schema_migrations'"
    };
    let (has_migrations_table,): (bool,) = db.one(sql, &[]).await?;
    if !has_migrations_table {
        return Ok(db.migrations());
    }
    newer_than(db.migrations(), applied_version(db).await?)
}

/// Applies the pending migrations and returns them.
pub async fn migrate(db: &Db) -> Result<&'static [Migration]> {
    let mut tx = db.begin_migration().await?;
    let applied = migrate_to(&mut tx, latest(db.migrations())).await?;
    // On SQLite this commit checks every foreign key, so skip it if nothing has changed.
    if !applied.is_empty() {
        tx.commit().await?;
    }
    Ok(applied)
}

/// Waits until a newer release has migrated the database, and returns an error that says so.
pub async fn wait_until_too_new(db: &Db) -> Error {
    loop {
        tokio::time::sleep(VERSION_POLL_INTERVAL).await;
        // A failed query says nothing about the schema, and `Db::watch` reports outages.
        let Ok(version) = applied_version(db).await else { continue };
        if let Err(too_new) = require_known(db.migrations(), version) {
            return too_new;
        }
    }
}

/// The version of the last of these migrations.
pub fn latest(migrations: &[Migration]) -> i64 {
    migrations.last().map_or(0, |migration| migration.version)
}

/// The version of the database's schema.
pub async fn applied_version(db: &impl Read) -> Result<i64> {
    let (version,) = db.one("SELECT coalesce(max(version), 0) FROM schema_migrations", &[]).await?;
    Ok(version)
}

/// Applies the pending migrations up to and including `version`, and returns them.
///
/// `tx` must come from [`Db::begin_migration`]. The caller commits it.
pub async fn migrate_to(tx: &mut Tx, version: i64) -> Result<&'static [Migration]> {
    let is_postgres = tx.db().is_postgres();
    tx.advisory_lock("tenantry schema").await?;
    tx.script(
        "CREATE TABLE IF NOT EXISTS schema_migrations (
             version    BIGINT PRIMARY KEY,
             applied_at TIMESTAMPTZ NOT NULL
         )",
    )
    .await?;

    let pending = newer_than(tx.db().migrations(), applied_version(tx).await?)?;
    let wanted_count = pending.partition_point(|migration| migration.version <= version);
    let wanted = &pending[..wanted_count];
    if is_postgres && !wanted.is_empty() {
        // This waits for the transactions that have passed the version check, and blocks new ones.
        tx.script("LOCK TABLE schema_migrations IN ACCESS EXCLUSIVE MODE").await?;
    }

    for migration in wanted {
        tx.script(migration.sql).await?;
        tx.script(if is_postgres { migration.postgres } else { migration.sqlite }).await?;
        let sql = "INSERT INTO schema_migrations (version, applied_at) VALUES ($1, $2)";
        tx.execute(sql, &[&migration.version, &tx.now()]).await?;
    }
    Ok(wanted)
}

/// Fails if `version` is newer than all of these migrations.
pub fn require_known(migrations: &[Migration], version: i64) -> Result<()> {
    let known = latest(migrations);
    if version > known {
        let detail = format!(
            "the database has schema version {version}, but this binary knows only up to \
             {known}; run a newer Tenantry"
        );
        return Err(Error::with_code(ErrorCode::SchemaTooNew, detail));
    }
    Ok(())
}

fn newer_than(migrations: &[Migration], version: i64) -> Result<&[Migration]> {
    require_known(migrations, version)?;
    let applied_count = migrations.partition_point(|migration| migration.version <= version);
    Ok(&migrations[applied_count..])
}
