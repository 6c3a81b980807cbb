//! Copies a tenant's rows from one PostgreSQL instance to another, and verifies the copy.
//!
//! The rows are first streamed into temporary tables at the target ("staged"). One transaction then
//! replaces the tenant's rows from those tables, and compares each table's count and checksum with
//! the source's. `database::moves` decides when a copy may be made.

use foundation::TenantId;
use foundation::outbox::Failure;
use futures_util::TryStreamExt;
use sqlx::PgConnection;
use tenants::Placement;

use super::catalog::{self, Relation};
use super::locks::{self, LockMode};
use super::{PostgresDatabase, count, row_security, rows, run, schema, sequences};
use crate::drivers::database::{TableDigest, WitnessUpdate, WriteAccess, errors};
use crate::drivers::sql::SqlContext;

/// How many bytes of rows are collected before they are sent to the target.
const COPY_BATCH_BYTES: usize = 256 * 1024;

/// Checks and carries out the move of one tenant's rows out of `source`.
pub struct Mover<'a> {
    source: &'a mut PostgresDatabase,
    to: Placement,
    tenant: TenantId,
    /// All of the source's tables, views and sequences.
    relations: Vec<Relation>,
    /// The tables whose rows move.
    tables: Vec<Relation>,
    /// True if the source or the target is a pool. Between a tenant's own schema and its own
    /// database, every row moves, whatever its `tenant_id`.
    filters_by_tenant: bool,
}

/// What one table at the target must contain after the copy.
struct ExpectedRows {
    rows: i64,
    digest: TableDigest,
}

impl<'a> Mover<'a> {
    pub async fn new(
        source: &'a mut PostgresDatabase,
        to: Placement,
        tenant: TenantId,
    ) -> Result<Self, Failure> {
        locks::lock_schema(&mut source.db, &source.names, LockMode::Shared).await?;
        let relations = catalog::relations(&mut source.db, &source.names).await?;
        let filters_by_tenant = source.names.is_pool() || to == Placement::Pool;
        let is_left_behind =
            |table: &Relation| filters_by_tenant && table.is_shared(source.shared_tables());
        let tables =
            relations.iter().filter(|table| table.is_top_level_table() && !is_left_behind(table));
        let tables = tables.cloned().collect();
        Ok(Self { source, to, tenant, relations, tables, filters_by_tenant })
    }

    /// The reasons, in the source alone, why the rows cannot be moved safely.
    pub async fn obstacles(&mut self) -> Result<Vec<String>, Failure> {
        let mut obstacles =
            catalog::unmanaged_table_obstacles(&mut self.source.db, &self.source.names).await?;
        for table in &self.tables {
            let name = &table.name;
            if table.inherits {
                obstacles.push(format!(
                    "the table {name} uses inheritance, so its rows would be copied twice"
                ));
            } else if table.has_large_objects {
                obstacles.push(format!(
                    "the table {name} has an oid column, and large objects are not moved"
                ));
            } else if !self.filters_by_tenant {
                continue;
            } else if let Some(unprotected) = table.unprotected(self.source.shared_tables()) {
                obstacles.push(unprotected.describe());
            } else if self.to == Placement::Pool {
                let ownership = rows::ownership(&mut self.source.db, table, None).await?;
                obstacles.extend(errors::foreign_rows(name, ownership.rows_of_others(self.tenant)));
            } else if !table.has_uuid_tenant() {
                let ownership = rows::ownership(&mut self.source.db, table, None).await?;
                obstacles.extend(ownership.unreadable_ids_obstacle(name));
            }
        }

        if self.source.names.is_pool() {
            let db = &mut self.source.db;
            obstacles.extend(rows::ownerless_children(db, &self.tables, self.tenant).await?);
        }
        Ok(obstacles)
    }

    /// The conflicts with the rows that `pool` already has, such as unique keys of other tenants.
    pub async fn conflicts_with_pool(
        &mut self,
        pool: &mut PostgresDatabase,
    ) -> Result<Vec<String>, Failure> {
        let pool_schema = self.require_same_schema(pool).await?;
        let mut obstacles = self.additions_to_shared_tables(pool, &pool_schema).await?;

        let source = &mut self.source.db;
        let pool = &mut pool.db;
        for (table, pool_table) in self.tables.iter().zip(&pool_schema.tables) {
            let name = &table.name;
            for key in catalog::unique_keys_without_tenant(pool, name).await? {
                let keys = format!("SELECT {key} FROM {name}");
                stage_unfiltered(source, table, pool, "tenantry_keys", &keys).await?;

                row_security::begin_unfiltered(pool, pool_table).await?;
                let ownership =
                    rows::visible_ownership(pool, pool_table, Some(self.tenant)).await?;
                let others = format!("({}) IS NOT TRUE", ownership.condition(self.tenant));
                let taken = format!("{name} WHERE {others} AND ({key}) IN (TABLE tenantry_keys)");
                let taken = count(pool, &taken).await?;
                row_security::end_unfiltered(pool).await?;
                obstacles.extend(errors::taken_keys(name, &key, taken));
                run(pool, "DROP TABLE pg_temp.tenantry_keys", name).await?;
            }
        }
        Ok(obstacles)
    }

    /// Finds the rows of the source's `shared_tables` that the pool's copies lack. Shared tables do
    /// not move, so the tenant would lose those rows.
    async fn additions_to_shared_tables(
        &mut self,
        pool: &mut PostgresDatabase,
        pool_schema: &TargetSchema,
    ) -> Result<Vec<String>, Failure> {
        let mut obstacles = Vec::new();
        for table in self.relations.iter().filter(|table| table.is_top_level_table()) {
            let pool_table =
                pool_schema.relations.iter().find(|pool_table| pool_table.name == table.name);
            if let Some(pool_table) = pool_table
                && table.is_shared(pool.shared_tables())
            {
                let source = &mut self.source.db;
                let pool = &mut pool.db;
                let name = &table.name;
                let columns = catalog::deterministic_columns(source, name).await?.join(", ");
                let values = format!("SELECT ROW({columns})::text FROM {name}");
                stage_unfiltered(source, table, pool, "tenantry_shared", &values).await?;

                row_security::begin_unfiltered(pool, pool_table).await?;
                let added = format!("(TABLE tenantry_shared EXCEPT ALL {values}) added");
                let added = count(pool, &added).await?;
                obstacles.extend(errors::additions_to_shared_table(name, added));
                row_security::end_unfiltered(pool).await?;
                run(pool, "DROP TABLE pg_temp.tenantry_shared", name).await?;
            }
        }
        Ok(obstacles)
    }

    /// Fails unless the target has the same migrations, tables and columns as the source.
    async fn require_same_schema(
        &mut self,
        target: &mut PostgresDatabase,
    ) -> Result<TargetSchema, Failure> {
        locks::lock_schema(&mut target.db, &target.names, LockMode::Shared).await?;
        let relations = catalog::relations(&mut target.db, &target.names).await?;
        let tables_and_columns = |all: &[Relation]| -> Vec<_> {
            let tables = all.iter().filter(|relation| relation.is_top_level_table());
            tables.map(|table| (table.name.clone(), table.columns.clone())).collect()
        };
        let applied = schema::applied_migrations(&mut self.source.db, &self.source.names).await?;
        let same_migrations =
            applied == schema::applied_migrations(&mut target.db, &target.names).await?;
        if !same_migrations || tables_and_columns(&self.relations) != tables_and_columns(&relations)
        {
            return Err(errors::different_schemas());
        }

        let is_moved = |table: &&Relation| self.tables.iter().any(|own| own.name == table.name);
        let tables = relations.iter().filter(is_moved).cloned().collect();
        Ok(TargetSchema { relations, tables })
    }

    /// Replaces the tenant's rows at the target, verifies them, writes the target's witness record
    /// and allows writes there, all in one transaction.
    pub async fn copy(
        &mut self,
        target: &mut PostgresDatabase,
        update: &WitnessUpdate,
    ) -> Result<(), Failure> {
        let target_schema = self.require_same_schema(target).await?;
        let db = &mut target.db;

        // COPY cannot write to a table under row-level security, so the rows are staged first.
        let mut inserts = Vec::new();
        let mut expected = Vec::new();
        for (index, table) in self.tables.clone().iter().enumerate() {
            let staged = format!("tenantry_rows_{index}");
            expected.push(self.stage_table(table, db, &staged).await?);
            let columns = table.columns.join(", ");
            inserts.push(format!(
                "INSERT INTO {} ({columns}) OVERRIDING SYSTEM VALUE TABLE {staged}",
                table.name
            ));
        }

        // A tenant without rows, such as a rehearsal's, reserves no keys in the pool's sequences.
        let reserve_keys =
            self.source.names.is_pool() && expected.iter().any(|table| table.rows > 0);
        sequences::copy_positions(&mut self.source.db, db, &self.relations, reserve_keys).await?;

        let tables: Vec<_> = target_schema.tables.iter().collect();
        run(db, "BEGIN", "cannot move").await?;
        row_security::suspend(db, &tables).await?;
        let deletes = if self.filters_by_tenant {
            rows::delete_statements(db, &tables, self.tenant).await?
        } else {
            tables.iter().map(|table| format!("DELETE FROM {}", table.name)).collect()
        };
        rows::replace(db, &target_schema.relations, &deletes, &inserts).await?;
        for (table, expected) in tables.iter().zip(&expected) {
            self.verify(db, table, expected).await?;
        }
        row_security::restore(db, &tables).await?;
        target.write_witness_in_tx(update, WriteAccess::Allow).await?;
        run(&mut target.db, "COMMIT", "cannot commit the moved rows").await?;

        if self.to != Placement::Pool {
            refresh_views_and_statistics(&mut target.db, &target_schema.relations).await;
        }
        Ok(())
    }

    /// Streams the tenant's rows of one table into the temporary table `staged` at the target, and
    /// returns what the target must contain afterwards.
    ///
    /// If the source is the tenant's own schema or database, every row is expected, and not only
    /// those that the copy's condition selects. So verification notices a condition that misses
    /// rows.
    async fn stage_table(
        &mut self,
        table: &Relation,
        target: &mut PgConnection,
        staged: &str,
    ) -> Result<ExpectedRows, Failure> {
        let from_pool = self.source.names.is_pool();
        let db = &mut self.source.db;
        row_security::begin_unfiltered(db, table).await?;

        let mut condition = "TRUE".to_owned();
        let mut rows_in_pool = None;
        if self.filters_by_tenant {
            let ownership = rows::visible_ownership(db, table, Some(self.tenant)).await?;
            condition = ownership.condition(self.tenant);
            if from_pool {
                rows_in_pool = Some(ownership.rows_of(self.tenant));
            }
        }
        let columns = table.columns.join(", ");
        let select = format!("SELECT {columns} FROM {} WHERE {condition}", table.name);
        stage(db, target, staged, &select).await?;

        let digest_condition = if from_pool { &condition } else { "TRUE" };
        let digest = rows::visible_digest(db, table, digest_condition).await?;
        row_security::end_unfiltered(db).await?;
        Ok(ExpectedRows { rows: rows_in_pool.unwrap_or(digest.rows), digest })
    }

    /// Compares the tenant's rows in one table of the target with what the source had.
    async fn verify(
        &self,
        target: &mut PgConnection,
        table: &Relation,
        expected: &ExpectedRows,
    ) -> Result<(), Failure> {
        let mut condition = "TRUE".to_owned();
        if self.filters_by_tenant {
            let ownership = rows::visible_ownership(target, table, Some(self.tenant)).await?;
            condition = ownership.condition(self.tenant);
        }
        let copy = rows::visible_digest(target, table, &condition).await?;
        TableDigest::verify(&table.name, expected.rows, &expected.digest, &copy)
    }
}

/// The target's relations. They are read from the target itself, because its tables may have
/// different policies and triggers than the source's.
struct TargetSchema {
    relations: Vec<Relation>,
    /// The tables whose rows move, in the same order as `Mover::tables`.
    tables: Vec<Relation>,
}

/// Runs `select` at the source, and streams its rows into a new temporary table at the target.
async fn stage(
    source: &mut PgConnection,
    target: &mut PgConnection,
    table: &str,
    select: &str,
) -> Result<(), Failure> {
    let create = format!("CREATE TEMPORARY TABLE {table} AS {select} WITH NO DATA");
    run(target, create, "cannot stage").await?;

    let streaming = async {
        let mut rows = source.copy_out_raw(&format!("COPY ({select}) TO STDOUT")).await?;
        let mut sink = target.copy_in_raw(&format!("COPY pg_temp.{table} FROM STDIN")).await?;
        let mut batch = Vec::new();
        while let Some(row) = rows.try_next().await? {
            batch.extend_from_slice(&row);
            if batch.len() > COPY_BATCH_BYTES {
                sink.send(std::mem::take(&mut batch)).await?;
            }
        }
        sink.send(batch).await?;
        sink.finish().await
    };
    streaming.await.sql_context("cannot copy rows")?;
    Ok(())
}

/// Like [`stage`], but no row-level security policy can hide a row of `table` from `select`.
async fn stage_unfiltered(
    source: &mut PgConnection,
    table: &Relation,
    target: &mut PgConnection,
    staged: &str,
    select: &str,
) -> Result<(), Failure> {
    row_security::begin_unfiltered(source, table).await?;
    stage(source, target, staged, select).await?;
    row_security::end_unfiltered(source).await
}

/// Refreshes materialized views and the planner's statistics. Errors are ignored, because the rows
/// have already moved.
async fn refresh_views_and_statistics(db: &mut PgConnection, relations: &[Relation]) {
    for relation in relations {
        let command = match relation.kind.as_str() {
            "m" => "REFRESH MATERIALIZED VIEW",
            "r" | "p" => "ANALYZE",
            _ => continue,
        };
        run(db, format!("{command} {}", relation.name), "").await.ok();
    }
}
