//! Applies the migrations in a place and, with each, the grants and policies for what it made.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::place::Place;
use super::{run, unfiltered, write_block};
use crate::drivers::database::Unprotected;
use crate::drivers::migrations::{Migration, Migrations};
use crate::drivers::sql::Doing;

/// The first line of a migration that cannot run in one, such as `CREATE INDEX CONCURRENTLY`.
const NO_TRANSACTION: &str = "-- no-transaction";

/// Which tables without a `tenant_id` a pool may have.
pub struct PoolRules<'a> {
    pub shared_tables: &'a [String],
    /// The unprotected tables that it is known to have already.
    pub tolerated: &'a [String],
}

impl PoolRules<'_> {
    fn refuses(&self, table: &Relation) -> bool {
        let unprotected = table.unprotected(self.shared_tables);
        unprotected.is_some_and(|found| !self.tolerated.contains(&found.table))
    }

    async fn check(&self, db: &mut PgConnection, place: &Place) -> Result<(), Failure> {
        if !place.is_pool() {
            return Ok(());
        }
        let relations = catalog::relations(db, place).await?;
        let found = relations.iter().filter_map(|table| table.unprotected(self.shared_tables));
        Unprotected::refuse_new(&found.collect::<Vec<_>>(), self.tolerated)
    }
}

/// Keeps a migration and a tenant's move apart, until the connection ends.
pub async fn hold(db: &mut PgConnection, place: &Place, shared: bool) -> Result<(), Failure> {
    let function = if shared { "pg_advisory_lock_shared" } else { "pg_advisory_lock" };
    let sql = format!("SELECT {function}(hashtextextended('tenantry schema {}', 0))", place.schema);
    run(db, sql, "cannot lock the schema").await
}

pub async fn applied(db: &mut PgConnection, place: &Place) -> Result<Vec<(i64, String)>, Failure> {
    let table = format!("{}.tenantry_migrations", place.schema);
    if !catalog::exists(db, &table).await? {
        return Ok(Vec::new());
    }
    let sql = format!("SELECT number, checksum FROM {table} ORDER BY 1");
    sqlx::query_as(AssertSqlSafe(sql))
        .fetch_all(db)
        .await
        .doing("cannot read the applied migrations")
}

pub async fn migrate(
    db: &mut PgConnection,
    place: &Place,
    migrations: &Migrations,
    rules: &PoolRules<'_>,
) -> Result<(), Failure> {
    let Place { schema, user, .. } = place;
    hold(db, place, false).await?;
    // A statement that waits for a lock makes the application queue up behind it.
    let setup = format!(
        "SET lock_timeout = '10s';
         GRANT USAGE ON SCHEMA {schema} TO {user};
         CREATE TABLE IF NOT EXISTS {schema}.tenantry_migrations (
             number bigint PRIMARY KEY, checksum text NOT NULL)"
    );
    run(db, setup, "cannot prepare the schema").await?;
    if place.is_pool() {
        write_block::prepare_pool(db).await?;
    }
    let pending = migrations.pending(&applied(db, place).await?)?;
    for (index, migration) in pending.iter().enumerate() {
        let file = &migration.file;
        let sql = &migration.sql;
        let mut relations = catalog::relations(db, place).await?;
        relations.retain(|table| table.is_filtered);
        if sql.starts_with(NO_TRANSACTION) {
            // A concurrent build that times out leaves an invalid index behind.
            run(db, "SET lock_timeout = 0", file).await?;
            if !relations.is_empty() {
                // Policies cannot be lifted outside a transaction, so they make the file fail.
                run(db, "SET row_security = off", file).await?;
            }
            run(db, sql, file).await?;
            run(db, "SET lock_timeout = '10s'", file).await?;
            run(db, "BEGIN", file).await?;
        } else {
            run(db, "BEGIN", file).await?;
            run_unfiltered(db, place, &relations, migration).await?;
        }
        let record = format!(
            "SET search_path = {schema}, public; SET row_security = on;
             INSERT INTO tenantry_migrations VALUES ({}, '{}')",
            migration.number, migration.checksum
        );
        run(db, record, file).await?;
        // An earlier migration may leave a table that a later one gives its `tenant_id`.
        if index + 1 == pending.len() {
            rules.check(db, place).await?;
        }
        secure(db, place, rules).await?;
        run(db, "COMMIT", file).await?;
    }
    // For an application role that had to be made again.
    secure(db, place, rules).await?;
    rules.check(db, place).await
}

/// Runs a migration so that it sees every row of the `filtered` tables. Under their policies, one
/// that copies a column and drops the old one would copy nothing, and report success.
async fn run_unfiltered(
    db: &mut PgConnection,
    place: &Place,
    filtered: &[Relation],
    migration: &Migration,
) -> Result<(), Failure> {
    let file = &migration.file;
    unfiltered::lift(db, &filtered.iter().collect::<Vec<_>>()).await?;
    run(db, &migration.sql, file).await?;
    // A table cannot be altered while it has deferred checks.
    run(db, "SET CONSTRAINTS ALL IMMEDIATE", file).await?;
    for table in catalog::relations(db, place).await? {
        let was_lifted = filtered.iter().any(|before| before.oid == table.oid);
        if was_lifted && !stops_forcing(&migration.sql, &table.name) {
            run(db, format!("ALTER TABLE ONLY {} FORCE ROW LEVEL SECURITY", table.name), file)
                .await?;
        }
    }
    Ok(())
}

/// Whether the migration itself has `NO FORCE ROW LEVEL SECURITY` for the table. The catalog cannot
/// show that, since we had just done the same.
fn stops_forcing(sql: &str, table: &str) -> bool {
    let words = |text: &str| -> Vec<String> {
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
        words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
    };
    let name = words(table);
    let code: Vec<_> =
        sql.lines().map(|line| line.split("--").next().unwrap_or_default()).collect();
    code.join("\n").split(';').map(words).any(|statement| {
        let is_named = statement.windows(name.len().max(1)).any(|words| words == name);
        is_named && statement.windows(3).any(|words| words == ["no", "force", "row"])
    })
}

/// Touches only what needs it, since each change locks its table.
async fn secure(
    db: &mut PgConnection,
    place: &Place,
    rules: &PoolRules<'_>,
) -> Result<(), Failure> {
    for relation in catalog::relations(db, place).await? {
        let (name, user) = (&relation.name, &place.user);
        let mut sql = String::new();
        if place.is_pool() && relation.is_table() {
            sql += &isolation(&relation, place)?;
        }
        // Never TRUNCATE, which ignores policies.
        let privileges = match relation.kind.as_str() {
            "S" => Some("USAGE, SELECT"),
            _ if place.is_pool() && (relation.escapes_policies || rules.refuses(&relation)) => None,
            _ => Some("SELECT, INSERT, UPDATE, DELETE"),
        };
        if let Some(privileges) = privileges.filter(|_| !relation.is_granted) {
            sql += &format!("GRANT {privileges} ON {name} TO {user};");
            if let Some((schema, _)) =
                name.split_once('.').filter(|(schema, _)| schema.matches('"').count() != 1)
            {
                sql += &format!("GRANT USAGE ON SCHEMA {schema} TO {user};");
            }
        }
        if privileges.is_none() && relation.is_granted {
            sql += &format!("REVOKE ALL ON {name} FROM {user};");
        }
        if !sql.is_empty() {
            run(db, sql, &format!("cannot secure {name}")).await?;
        }
    }
    Ok(())
}

/// What a pool's table still lacks of row-level security and the write block.
fn isolation(table: &Relation, place: &Place) -> Result<String, Failure> {
    let (Relation { name, policies, triggers, .. }, Some(kind)) = (table, &table.tenant_type)
    else {
        return Ok(String::new());
    };
    if !matches!(kind.as_str(), "uuid" | "text" | "character varying") {
        let problem = format!("the tenant_id of {name} is {kind}, but must be uuid or text");
        return Err(Failure::permanent(problem));
    }
    let lacks = |present: &[String], wanted: &str| !present.iter().any(|name| name == wanted);
    let statements = [
        (
            !table.is_forced,
            format!("ALTER TABLE {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;"),
        ),
        (
            lacks(policies, "tenantry_tenant"),
            format!(
                "CREATE POLICY tenantry_tenant ON {name}
                 USING (tenant_id = nullif(current_setting('app.tenant_id', true), '')::{kind});"
            ),
        ),
        // Forced security binds the owner too, and a data migration must see every row.
        (
            lacks(policies, "tenantry_maintenance"),
            format!(
                "CREATE POLICY tenantry_maintenance ON {name} TO {} USING {};",
                place.owner,
                catalog::MAINTENANCE
            ),
        ),
        (lacks(triggers, write_block::TRIGGER), write_block::trigger_on(name)),
        (write_block::lacks_row_trigger(table), write_block::row_trigger_on(name)),
    ];
    Ok(statements.into_iter().filter(|(is_needed, _)| *is_needed).map(|(_, sql)| sql).collect())
}
