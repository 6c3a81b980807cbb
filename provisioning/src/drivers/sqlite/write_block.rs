//! The write block: triggers that reject one tenant's writes in a pool, or all writes to a file.
//!
//! The table `tenantry_fences` lists the blocked tenants, with `*` for the whole file. Applications
//! rely on that name, so keep it. Functions that change something run in the caller's transaction.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::SqliteConnection;

use super::{catalog, count, run};
use crate::drivers::sql::{SqlContext, WRITE_BLOCKED_MESSAGE, literal, quote};

/// The SQL values in `tenantry_fences` that block the tenant, with one for each common format of
/// its id. Without a tenant, the value that blocks the whole file.
fn keys(pool_tenant: Option<TenantId>) -> Vec<String> {
    let Some(TenantId(id)) = pool_tenant else { return vec!["'*'".to_owned()] };
    vec![
        format!("'{id}'"),
        format!("upper('{id}')"),
        format!("'{}'", id.simple()),
        format!("x'{}'", id.simple()),
        format!("x'{}'", hex::encode(id.to_bytes_le())),
    ]
}

/// An SQL expression that normalizes any text format of an id to 32 lower-case hex digits.
fn normalized_id_sql(column: &str) -> String {
    let mut expression = format!("lower(CAST({column} AS TEXT))");
    for decoration in ["urn:uuid:", "-", "{", "}", " "] {
        expression = format!("replace({expression}, '{decoration}', '')");
    }
    expression
}

pub async fn is_set(
    db: &mut SqliteConnection,
    pool_tenant: Option<TenantId>,
) -> Result<bool, Failure> {
    let keys = keys(pool_tenant).join(", ");
    Ok(count(db, format!("main.tenantry_fences WHERE tenant IN ({keys})")).await? > 0)
}

pub async fn set(db: &mut SqliteConnection, pool_tenant: Option<TenantId>) -> Result<(), Failure> {
    let rows = keys(pool_tenant).join("), (");
    let sql = format!("INSERT OR IGNORE INTO main.tenantry_fences VALUES ({rows})");
    run(db, sql, "cannot block writes").await?;
    create_triggers(db).await
}

pub async fn lift(db: &mut SqliteConnection, pool_tenant: Option<TenantId>) -> Result<(), Failure> {
    let keys = keys(pool_tenant).join(", ");
    let sql = format!("DELETE FROM main.tenantry_fences WHERE tenant IN ({keys})");
    run(db, sql, "cannot allow writes").await?;
    create_triggers(db).await
}

/// Creates the write block's triggers again, for the tables that the file has now. Triggers slow
/// writes down, so a file in which nothing is blocked gets none.
pub async fn create_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    drop_own_triggers(db).await?;
    if count(db, "main.tenantry_fences".to_owned()).await? == 0 {
        return Ok(());
    }

    let events = [("INSERT", &["NEW"][..]), ("UPDATE", &["OLD", "NEW"]), ("DELETE", &["OLD"])];
    for table in catalog::tables(db).await?.iter().filter(|table| !table.is_virtual) {
        for (event, rows) in events {
            let mut keys = "'*'".to_owned();
            if table.has_tenant {
                for row in rows {
                    let column = format!("{row}.tenant_id");
                    keys += &format!(", {column}, {}", normalized_id_sql(&column));
                }
            }
            let sql = format!(
                "CREATE TRIGGER main.{} BEFORE {event} ON {}
                 WHEN EXISTS (SELECT 1 FROM tenantry_fences WHERE tenant IN ({keys}))
                 BEGIN SELECT RAISE(ABORT, {}); END",
                quote(&format!("tenantry_fence_{event}_{}", table.name)),
                quote(&table.name),
                literal(WRITE_BLOCKED_MESSAGE),
            );
            run(db, sql, "cannot block writes").await?;
        }
    }
    Ok(())
}

/// Drops the write block's triggers, and leaves the application's.
pub async fn drop_own_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    drop_triggers(db, "tenantry_fence_*").await?;
    Ok(())
}

/// Drops the triggers whose names match the glob `pattern`. Returns the SQL that recreates them.
pub async fn drop_triggers(db: &mut SqliteConnection, pattern: &str) -> Result<String, Failure> {
    let sql = "SELECT name, sql FROM main.sqlite_schema WHERE type = 'trigger' AND name GLOB $1";
    let query = sqlx::query_as::<_, (String, String)>(sql).bind(pattern);
    let triggers = query.fetch_all(&mut *db).await.sql_context("cannot list the triggers")?;
    let mut recreate_sql = String::new();
    for (name, sql) in triggers {
        run(db, format!("DROP TRIGGER main.{}", quote(&name)), &name).await?;
        recreate_sql += &format!("{sql};\n");
    }
    Ok(recreate_sql)
}
