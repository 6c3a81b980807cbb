//! Refusing writes with triggers: one tenant's writes in a pool, or all writes in a file.
//!
//! The functions that change something run in the caller's transaction.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::SqliteConnection;

use super::{catalog, count, run};
use crate::drivers::sql::{Doing, MOVED, literal, quote};

/// The rows of `tenantry_fences` that stand for the tenant, or for the whole file.
fn keys(sharer: Option<TenantId>) -> Vec<String> {
    let Some(TenantId(id)) = sharer else { return vec!["'*'".to_owned()] };
    vec![
        format!("'{id}'"),
        format!("upper('{id}')"),
        format!("'{}'", id.simple()),
        format!("x'{}'", id.simple()),
        format!("x'{}'", hex::encode(id.to_bytes_le())),
    ]
}

/// An expression that turns any spelling of an id as text into 32 lower-case digits.
fn digits(column: &str) -> String {
    let mut expression = format!("lower(CAST({column} AS TEXT))");
    for decoration in ["urn:uuid:", "-", "{", "}", " "] {
        expression = format!("replace({expression}, '{decoration}', '')");
    }
    expression
}

pub async fn is_set(db: &mut SqliteConnection, sharer: Option<TenantId>) -> Result<bool, Failure> {
    let keys = keys(sharer).join(", ");
    Ok(count(db, format!("main.tenantry_fences WHERE tenant IN ({keys})")).await? > 0)
}

pub async fn set(db: &mut SqliteConnection, sharer: Option<TenantId>) -> Result<(), Failure> {
    let rows = keys(sharer).join("), (");
    let sql = format!("INSERT OR IGNORE INTO main.tenantry_fences VALUES ({rows})");
    run(db, sql, "cannot block writes").await?;
    create_triggers(db).await
}

pub async fn lift(db: &mut SqliteConnection, sharer: Option<TenantId>) -> Result<(), Failure> {
    let keys = keys(sharer).join(", ");
    let sql = format!("DELETE FROM main.tenantry_fences WHERE tenant IN ({keys})");
    run(db, sql, "cannot allow writes").await?;
    create_triggers(db).await
}

/// Makes the triggers anew. Only a file with a write block pays for them.
pub async fn create_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    drop_own_triggers(db).await?;
    if count(db, "main.tenantry_fences".to_owned()).await? == 0 {
        return Ok(());
    }
    let events = [("INSERT", &["NEW"][..]), ("UPDATE", &["OLD", "NEW"]), ("DELETE", &["OLD"])];
    for table in catalog::tables(db).await?.iter().filter(|table| !table.is_virtual) {
        for (event, rows) in events {
            let mut writers = "'*'".to_owned();
            for row in rows.iter().filter(|_| table.has_tenant) {
                let column = format!("{row}.tenant_id");
                writers += &format!(", {column}, {}", digits(&column));
            }
            let sql = format!(
                "CREATE TRIGGER main.{} BEFORE {event} ON {}
                 WHEN EXISTS (SELECT 1 FROM tenantry_fences WHERE tenant IN ({writers}))
                 BEGIN SELECT RAISE(ABORT, {}); END",
                quote(&format!("tenantry_fence_{event}_{}", table.name)),
                quote(&table.name),
                literal(MOVED),
            );
            run(db, sql, "cannot block writes").await?;
        }
    }
    Ok(())
}

pub async fn drop_own_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    drop_triggers(db, "tenantry_fence_*").await?;
    Ok(())
}

/// Drops the triggers whose names match `pattern`, and gives the SQL that makes them again.
pub async fn drop_triggers(db: &mut SqliteConnection, pattern: &str) -> Result<String, Failure> {
    let sql = "SELECT name, sql FROM main.sqlite_schema WHERE type = 'trigger' AND name GLOB $1";
    let query = sqlx::query_as::<_, (String, String)>(sql).bind(pattern);
    let triggers = query.fetch_all(&mut *db).await.doing("cannot list the triggers")?;
    let mut again = String::new();
    for (name, sql) in triggers {
        run(db, format!("DROP TRIGGER main.{}", quote(&name)), &name).await?;
        again += &format!("{sql};\n");
    }
    Ok(again)
}
