//! Applies the application's migrations to an instance.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::locks::{self, LockMode};
use super::names::DatabaseNames;
use super::privileges::{self, PoolRules};
use super::{row_security, run, write_block};
use crate::drivers::migrations::{AppliedMigration, Migration, Migrations};
use crate::drivers::sql::SqlContext;

/// A migration starts with this line if it cannot run in a transaction. `CREATE INDEX CONCURRENTLY`
/// is an example.
const NO_TRANSACTION: &str = "-- no-transaction";

pub async fn applied_migrations(
    db: &mut PgConnection,
    names: &DatabaseNames,
) -> Result<Vec<AppliedMigration>, Failure> {
    let table = format!("{}.tenantry_migrations", names.schema);
    if !catalog::table_exists(db, &table).await? {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT number, checksum FROM {table} ORDER BY 1");
    sqlx::query_as(AssertSqlSafe(sql))
        .fetch_all(db)
        .await
        .sql_context("cannot read the applied migrations")
}

/// Applies each pending migration in its own transaction.
///
/// The same transaction grants access to the new tables and adds their policies, so the application
/// never sees a pool's table without them.
pub async fn migrate(
    db: &mut PgConnection,
    names: &DatabaseNames,
    migrations: &Migrations,
    rules: &PoolRules<'_>,
) -> Result<(), Failure> {
    let DatabaseNames { schema, user, .. } = names;
    locks::lock_schema(db, names, LockMode::Exclusive).await?;

    // The application's queries queue behind a statement that waits for a lock, so waits are short.
    let setup = format!(
        "SET lock_timeout = '10s';
         GRANT USAGE ON SCHEMA {schema} TO {user};
         CREATE TABLE IF NOT EXISTS {schema}.tenantry_migrations (
             number bigint PRIMARY KEY, checksum text NOT NULL)"
    );
    run(db, setup, "cannot prepare the schema").await?;
    if names.is_pool() {
        write_block::prepare_pool(db).await?;
    }

    let pending = migrations.pending(&applied_migrations(db, names).await?)?;
    for (index, migration) in pending.iter().enumerate() {
        let file = &migration.file;
        let mut filtered = catalog::relations(db, names).await?;
        filtered.retain(|table| table.is_filtered);

        if migration.sql.starts_with(NO_TRANSACTION) {
            run_without_transaction(db, &filtered, migration).await?;
            run(db, "BEGIN", file).await?;
        } else {
            run(db, "BEGIN", file).await?;
            run_unfiltered(db, names, &filtered, migration).await?;
        }

        // The migration may have changed these two settings.
        let record = format!(
            "SET search_path = {schema}, public; SET row_security = on;
             INSERT INTO tenantry_migrations VALUES ({}, '{}')",
            migration.number, migration.checksum
        );
        run(db, record, file).await?;

        // Only the final schema is checked, because one migration may create a table and a later
        // one may add its `tenant_id`.
        let is_last = index + 1 == pending.len();
        if is_last {
            rules.check(db, names).await?;
        }
        privileges::secure_relations(db, names, rules).await?;
        run(db, "COMMIT", file).await?;
    }

    // Even without a pending migration, the application's role may have been created again, and
    // then it has no privileges yet.
    privileges::secure_relations(db, names, rules).await?;
    rules.check(db, names).await
}

/// Runs a [`NO_TRANSACTION`] migration. `filtered` are the tables whose policies could hide rows.
async fn run_without_transaction(
    db: &mut PgConnection,
    filtered: &[Relation],
    migration: &Migration,
) -> Result<(), Failure> {
    let file = &migration.file;
    // A concurrent index build that times out would leave an invalid index behind.
    run(db, "SET lock_timeout = 0", file).await?;
    if !filtered.is_empty() {
        // Policies cannot be suspended outside a transaction. With this setting, the migration
        // fails if a policy applies to it, instead of missing rows.
        run(db, "SET row_security = off", file).await?;
    }
    run(db, &migration.sql, file).await?;
    run(db, "SET lock_timeout = '10s'", file).await
}

/// Runs a migration in the caller's transaction, with the policies of the `filtered` tables
/// suspended.
///
/// Under those policies, a migration that copies a column and drops the old one would copy nothing,
/// and would still succeed.
async fn run_unfiltered(
    db: &mut PgConnection,
    names: &DatabaseNames,
    filtered: &[Relation],
    migration: &Migration,
) -> Result<(), Failure> {
    let file = &migration.file;
    row_security::suspend(db, &filtered.iter().collect::<Vec<_>>()).await?;
    run(db, &migration.sql, file).await?;
    // A table cannot be altered while it has deferred constraint checks.
    run(db, "SET CONSTRAINTS ALL IMMEDIATE", file).await?;

    // The migration may have renamed or dropped tables, so they are listed again.
    for table in catalog::relations(db, names).await? {
        let was_suspended = filtered.iter().any(|before| before.oid == table.oid);
        if was_suspended && !has_no_force_statement(&migration.sql, &table.name) {
            let sql = format!("ALTER TABLE ONLY {} FORCE ROW LEVEL SECURITY", table.name);
            run(db, sql, file).await?;
        }
    }
    Ok(())
}

/// Whether the migration itself sets `NO FORCE ROW LEVEL SECURITY` on the table.
///
/// The SQL has to be scanned for this. The catalog cannot show it, because the driver made the same
/// change just before the migration ran.
fn has_no_force_statement(sql: &str, table: &str) -> bool {
    let lines_without_comments: Vec<_> =
        sql.lines().map(|line| line.split("--").next().unwrap_or_default()).collect();
    let table = lowercase_words(table);

    lines_without_comments.join("\n").split(';').map(lowercase_words).any(|statement| {
        let names_table = statement.windows(table.len().max(1)).any(|words| words == table);
        names_table && statement.windows(3).any(|words| words == ["no", "force", "row"])
    })
}

fn lowercase_words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}
