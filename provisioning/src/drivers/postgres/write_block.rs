//! The write block: writes to a place that a tenant is leaving, or has left, fail with `TN001`.
//!
//! Setting it waits for the transactions that have already written, so that a copy made afterwards
//! has every committed row. Its SQL objects are named `fence`, and applications rely on the names.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::place::Place;
use super::run;
use crate::drivers::sql::{Doing, MOVED, literal};

pub const TRIGGER: &str = "tenantry_fence";
pub const ROW_TRIGGER: &str = "tenantry_fence_row";

/// The row of a pool's `tenantry_fences` that blocks every tenant.
const EVERYONE: &str = "*";

/// It fires after the statement, which may itself be the one that names the tenant.
pub fn trigger_on(table: &str) -> String {
    format!(
        "CREATE OR REPLACE TRIGGER {TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON {table}
         EXECUTE FUNCTION tenantry_fence();"
    )
}

/// The trigger above goes by `app.tenant_id`. A pool table whose own policy may admit a writer
/// without that setting needs one that goes by each row.
pub fn lacks_row_trigger(table: &Relation) -> bool {
    let has_it = table.triggers.iter().any(|trigger| trigger == ROW_TRIGGER);
    table.has_tenants_rows() && table.has_permissive_policy && !has_it
}

pub fn row_trigger_on(table: &str) -> String {
    format!(
        "CREATE OR REPLACE TRIGGER {ROW_TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON {table}
         FOR EACH ROW EXECUTE FUNCTION tenantry_fence_row();"
    )
}

/// A pool's tables always have the trigger, since adding it would stop every tenant's writes.
pub async fn prepare_pool(db: &mut PgConnection) -> Result<(), Failure> {
    let sql = include_str!("pool_fence.sql").replace(":moved", &literal(MOVED));
    run(db, sql, "cannot prepare the write block").await
}

fn key(sharer: Option<TenantId>) -> String {
    sharer.map_or(EVERYONE.to_owned(), |tenant| tenant.0.simple().to_string())
}

pub async fn is_set(
    db: &mut PgConnection,
    place: &Place,
    sharer: Option<TenantId>,
) -> Result<bool, Failure> {
    let sql = if !place.is_pool() {
        format!("SELECT to_regproc('{}.tenantry_fence') IS NOT NULL", place.schema)
    } else if catalog::exists(db, "public.tenantry_fences").await? {
        format!("SELECT EXISTS (SELECT FROM tenantry_fences WHERE tenant = '{}')", key(sharer))
    } else {
        return Ok(false);
    };
    sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(db).await.doing("cannot read the write block")
}

/// Blocks one tenant's writes in a pool, or all writes, in the caller's transaction.
pub async fn set(
    db: &mut PgConnection,
    place: &Place,
    sharer: Option<TenantId>,
) -> Result<(), Failure> {
    let doing = "cannot block writes";
    // Writers queue behind us while we wait, so we would rather try again than wait long.
    run(db, "SET LOCAL lock_timeout = '10s'", doing).await?;
    let mut tables = catalog::relations(db, place).await?;
    tables.retain(|table| table.is_table());
    let mut sql = String::new();
    if place.is_pool() {
        upgrade_pool(db).await?;
        let unguarded = tables.iter().filter(|table| lacks_row_trigger(table));
        sql.extend(unguarded.map(|table| row_trigger_on(&table.name)));
        let key = key(sharer);
        sql += &format!(
            "SELECT pg_advisory_xact_lock(hashtextextended('tenantry fence {key}', 0));
             INSERT INTO tenantry_fences VALUES ('{key}') ON CONFLICT DO NOTHING;"
        );
    } else {
        sql += &format!(
            "CREATE OR REPLACE FUNCTION tenantry_fence() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE SQLSTATE 'TN001' USING MESSAGE = {}; END $$;",
            literal(MOVED)
        );
    }
    if sharer.is_none() {
        // Creating a trigger waits for the transactions that have written to its table.
        sql.extend(tables.iter().map(|table| trigger_on(&table.name)));
    }
    run(db, sql, doing).await
}

/// A pool that was last migrated by an older Tenantry lacks some of the functions.
async fn upgrade_pool(db: &mut PgConnection) -> Result<(), Failure> {
    let sql = "SELECT to_regproc('public.tenantry_fence_row') IS NOT NULL";
    let is_current: bool =
        sqlx::query_scalar(sql).fetch_one(&mut *db).await.doing("cannot block writes")?;
    if is_current {
        return Ok(());
    }
    let lock = "SELECT pg_advisory_xact_lock(hashtextextended('tenantry fence upgrade', 0))";
    run(db, lock, "cannot block writes").await?;
    prepare_pool(db).await
}

pub async fn lift(
    db: &mut PgConnection,
    place: &Place,
    sharer: Option<TenantId>,
) -> Result<(), Failure> {
    let sql = match place.is_pool() {
        true => format!("DELETE FROM tenantry_fences WHERE tenant = '{}'", key(sharer)),
        false => format!("DROP FUNCTION IF EXISTS {}.tenantry_fence CASCADE", place.schema),
    };
    run(db, sql, "cannot allow writes").await
}
