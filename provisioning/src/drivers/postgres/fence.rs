//! The fence: a tenant's writes to a place that it is leaving, or has left, fail with `TN001`.
//!
//! Raising it waits for the transactions that have already written, so that a copy made afterwards
//! has every committed row.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::place::Place;
use super::{catalog, run};
use crate::drivers::sql::{MOVED, literal};

pub const TRIGGER: &str = "tenantry_fence";

/// It fires after the statement, which may itself be the one that names the tenant.
pub fn trigger_on(table: &str) -> String {
    format!(
        "CREATE OR REPLACE TRIGGER {TRIGGER} AFTER INSERT OR UPDATE OR DELETE ON {table}
         EXECUTE FUNCTION tenantry_fence();"
    )
}

/// A pool's tables always have the trigger, since adding it would stop every tenant's writes.
pub async fn prepare_pool(db: &mut PgConnection) -> Result<(), Failure> {
    let sql = include_str!("pool_fence.sql").replace(":moved", &literal(MOVED));
    run(db, sql, "cannot prepare the fence").await
}

pub async fn raise(db: &mut PgConnection, place: &Place, tenant: TenantId) -> Result<(), Failure> {
    // Writers queue behind us while we wait, so we would rather try again than wait long.
    let mut sql = "SET LOCAL lock_timeout = '10s';".to_owned();
    if place.is_pool() {
        let tenant = tenant.0.simple();
        sql += &format!(
            "SELECT pg_advisory_xact_lock(hashtextextended('tenantry fence {tenant}', 0));
             INSERT INTO tenantry_fences VALUES ('{tenant}') ON CONFLICT DO NOTHING"
        );
    } else {
        sql += &format!(
            "CREATE OR REPLACE FUNCTION tenantry_fence() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE SQLSTATE 'TN001' USING MESSAGE = {}; END $$;",
            literal(MOVED)
        );
        let tables =
            catalog::relations(db, place).await?.into_iter().filter(|table| table.is_table());
        sql.extend(tables.map(|table| trigger_on(&table.name)));
    }
    run(db, sql, "cannot fence the tenant's writes").await
}

pub async fn lift(db: &mut PgConnection, place: &Place, tenant: TenantId) -> Result<(), Failure> {
    let sql = match place.is_pool() {
        true => format!("DELETE FROM tenantry_fences WHERE tenant = '{}'", tenant.0.simple()),
        false => format!("DROP FUNCTION IF EXISTS {}.tenantry_fence CASCADE", place.schema),
    };
    run(db, sql, "cannot lift the fence").await
}
