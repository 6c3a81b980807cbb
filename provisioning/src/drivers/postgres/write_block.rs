//! The write block: triggers that make the application's writes fail with SQLSTATE `TN001`.
//!
//! It is set on an instance that a tenant is leaving or has left. Setting it waits for the
//! transactions that have already written, so a copy made afterwards has every committed row.
//!
//! In a pool, the triggers are always there, and look the tenant up in `tenantry_fences` (see
//! `pool_write_block.sql`). In a tenant's own schema or database, the triggers exist only while
//! writes are blocked, and always fail.
//!
//! The SQL objects have `fence` in their names. Applications rely on those names, so keep them.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::names::DatabaseNames;
use super::run;
use crate::drivers::sql::{SqlContext, WRITE_BLOCKED_MESSAGE, literal};

pub const TRIGGER: &str = "tenantry_fence";
pub const ROW_TRIGGER: &str = "tenantry_fence_row";

/// The row of a pool's `tenantry_fences` that blocks every tenant.
const EVERYONE: &str = "*";

/// The trigger fires after the statement, because the statement itself may set `app.tenant_id`.
pub fn create_trigger_sql(table: &str) -> String {
    format!(
        "CREATE OR REPLACE TRIGGER {TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON {table}
         EXECUTE FUNCTION tenantry_fence();"
    )
}

/// Whether a pool's table needs the row trigger, and does not have it yet.
///
/// The statement trigger identifies the tenant by `app.tenant_id`. If one of the application's own
/// policies may allow a write without that setting, each row's `tenant_id` must be checked too.
pub fn needs_row_trigger(table: &Relation) -> bool {
    let has_it = table.triggers.iter().any(|trigger| trigger == ROW_TRIGGER);
    table.is_tenant_table() && table.has_permissive_policy && !has_it
}

pub fn create_row_trigger_sql(table: &str) -> String {
    format!(
        "CREATE OR REPLACE TRIGGER {ROW_TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON {table}
         FOR EACH ROW EXECUTE FUNCTION tenantry_fence_row();"
    )
}

/// Creates the table and the functions that a pool's triggers use.
///
/// A pool's tables get their triggers when they are created. Adding a trigger during a move would
/// lock the table, and so pause every tenant's writes.
pub async fn prepare_pool(db: &mut PgConnection) -> Result<(), Failure> {
    let sql =
        include_str!("pool_write_block.sql").replace(":moved", &literal(WRITE_BLOCKED_MESSAGE));
    run(db, sql, "cannot prepare the write block").await
}

/// The row of `tenantry_fences` that blocks this tenant, or else the whole pool.
fn key(pool_tenant: Option<TenantId>) -> String {
    pool_tenant.map_or(EVERYONE.to_owned(), |tenant| tenant.0.simple().to_string())
}

/// Whether writes are blocked for `pool_tenant` in a pool, or else for the whole instance.
pub async fn is_set(
    db: &mut PgConnection,
    names: &DatabaseNames,
    pool_tenant: Option<TenantId>,
) -> Result<bool, Failure> {
    let sql = if !names.is_pool() {
        format!("SELECT to_regproc('{}.tenantry_fence') IS NOT NULL", names.schema)
    } else if catalog::table_exists(db, "public.tenantry_fences").await? {
        format!("SELECT EXISTS (SELECT FROM tenantry_fences WHERE tenant = '{}')", key(pool_tenant))
    } else {
        return Ok(false);
    };
    sqlx::query_scalar(AssertSqlSafe(sql))
        .fetch_one(db)
        .await
        .sql_context("cannot read the write block")
}

/// Blocks one tenant's writes in a pool, or all writes, in the caller's transaction.
pub async fn set(
    db: &mut PgConnection,
    names: &DatabaseNames,
    pool_tenant: Option<TenantId>,
) -> Result<(), Failure> {
    let context = "cannot block writes";
    // Other writers queue behind a waiting lock request, so a retry is better than a long wait.
    run(db, "SET LOCAL lock_timeout = '10s'", context).await?;
    let mut tables = catalog::relations(db, names).await?;
    tables.retain(|table| table.is_table());

    let mut sql = String::new();
    if names.is_pool() {
        upgrade_pool(db).await?;
        let unguarded = tables.iter().filter(|table| needs_row_trigger(table));
        sql.extend(unguarded.map(|table| create_row_trigger_sql(&table.name)));
        // The tenant's writers hold this lock in shared mode until they commit.
        let key = key(pool_tenant);
        sql += &format!(
            "SELECT pg_advisory_xact_lock(hashtextextended('tenantry fence {key}', 0));
             INSERT INTO tenantry_fences VALUES ('{key}') ON CONFLICT DO NOTHING;"
        );
    } else {
        sql += &format!(
            "CREATE OR REPLACE FUNCTION tenantry_fence() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE SQLSTATE 'TN001' USING MESSAGE = {}; END $$;",
            literal(WRITE_BLOCKED_MESSAGE)
        );
    }
    if pool_tenant.is_none() {
        // Creating a trigger waits for the transactions that have written to its table.
        sql.extend(tables.iter().map(|table| create_trigger_sql(&table.name)));
    }
    run(db, sql, context).await
}

/// Adds the functions that a pool lacks if an older release of Tenantry migrated it last.
async fn upgrade_pool(db: &mut PgConnection) -> Result<(), Failure> {
    let sql = "SELECT to_regproc('public.tenantry_fence_row') IS NOT NULL";
    let is_current: bool =
        sqlx::query_scalar(sql).fetch_one(&mut *db).await.sql_context("cannot block writes")?;
    if is_current {
        return Ok(());
    }
    let lock = "SELECT pg_advisory_xact_lock(hashtextextended('tenantry fence upgrade', 0))";
    run(db, lock, "cannot block writes").await?;
    prepare_pool(db).await
}

/// Allows writes again, for `pool_tenant` in a pool, or else for the whole instance.
pub async fn lift(
    db: &mut PgConnection,
    names: &DatabaseNames,
    pool_tenant: Option<TenantId>,
) -> Result<(), Failure> {
    let sql = if names.is_pool() {
        format!("DELETE FROM tenantry_fences WHERE tenant = '{}'", key(pool_tenant))
    } else {
        // `CASCADE` drops the triggers too.
        format!("DROP FUNCTION IF EXISTS {}.tenantry_fence CASCADE", names.schema)
    };
    run(db, sql, "cannot allow writes").await
}
