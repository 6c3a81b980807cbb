//! Helpers for the SQLite files that the `sqlite` driver creates for tenants.

use sqlx::{AssertSqlSafe, Connection, SqliteConnection};

use super::*;

/// Runs SQL on a file, and returns the number that the last statement selects.
pub async fn query(file: &str, sql: &str) -> sqlx::Result<i64> {
    let mut db = SqliteConnection::connect(&format!("sqlite:{file}")).await?;
    let rows = sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut db).await;
    db.close().await?;
    Ok(rows?[0])
}

/// A migration that takes time, because it counts to this many millions.
pub fn slow_migration(millions: u32) -> String {
    format!(
        "CREATE TABLE slow AS
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {millions}000000)
         SELECT max(i), NULL AS tenant_id FROM n"
    )
}

/// The path of the file that currently holds the tenant's `orders` database.
pub async fn database_file(server: &TestServer, tenant: &Tenant) -> String {
    let resources = server
        .get_ok(&format!("/resources?name=orders&role=current&tenant_id={}", tenant.id))
        .await;
    text(&resources["items"][0]["outputs"]["path"]).to_owned()
}
