//! Tests of the `postgres` driver on a real server, with a role that is not a superuser.

mod moves;
mod placements;

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use crate::harness::*;
use crate::provisioning::rollouts::start_rollout;

/// Has a foreign key, a cycle, serial and identity keys, a generated column and a trigger.
const SCHEMA: &str = include_str!("shop.sql");

/// A server with the resource `shop`, and the tiers `pool`, `bridge`, `silo` and `mixed`.
async fn server_with(schema: &str, settings: &str) -> TestServer {
    let url = site::postgres_url("provisioner", "postgres");
    let config =
        include_str!("config.toml").replace("POSTGRES_URL", &url).replace("# SETTINGS", settings);
    let site = Site::new().await.with_config(&config);
    site.write("shop/0001_shop.sql", schema);
    TestServer::start_on(site).await
}

/// The connection URL that the API gives to the tenant's application.
async fn database_url(api: &ApiClient, tenant: &Tenant) -> String {
    text(&api.get_ok(&tenant.route("/resources/shop/secrets")).await["url"]).to_owned()
}

/// Connects as an application does: it sets `app.tenant_id` for row-level security.
async fn connect(url: &str, tenant: &Tenant) -> sqlx::Result<PgConnection> {
    let mut db = PgConnection::connect(url).await?;
    execute(&mut db, &format!("SET app.tenant_id = '{}'", tenant.id)).await?;
    Ok(db)
}

/// Looks up the tenant's current database, and connects to it.
async fn connect_as(api: &ApiClient, tenant: &Tenant) -> PgConnection {
    connect(&database_url(api, tenant).await, tenant).await.unwrap()
}

async fn superuser(database: &str) -> PgConnection {
    PgConnection::connect(&site::postgres_url("postgres", database)).await.unwrap()
}

async fn execute(db: &mut PgConnection, sql: &str) -> sqlx::Result<()> {
    db.execute(AssertSqlSafe(sql)).await.map(drop)
}

async fn query_number(db: &mut PgConnection, sql: &str) -> sqlx::Result<i64> {
    sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(db).await
}

/// Inserts an order, and returns its id.
async fn insert_order(db: &mut PgConnection, tenant: &Tenant) -> sqlx::Result<i64> {
    query_number(
        db,
        &format!(
            "INSERT INTO orders (tenant_id, item) VALUES ('{}', 'tea') RETURNING id",
            tenant.id
        ),
    )
    .await
}

#[track_caller]
fn sqlstate(error: sqlx::Error) -> String {
    error.as_database_error().unwrap().code().unwrap().into_owned()
}

/// Counts this installation's roles on the server. Every database and schema that it creates has a
/// role, so an unchanged count shows that nothing was left behind.
async fn count_roles(server: &TestServer) -> i64 {
    let installation = server.app.services.cx.installation;
    let sql =
        format!("SELECT count(*) FROM pg_shdescription WHERE description LIKE '%{installation}%'");
    query_number(&mut superuser("postgres").await, &sql).await.unwrap()
}
