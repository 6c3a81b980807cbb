//! The `postgres` driver on a real server, as a role without superuser.

mod moves;
mod placements;

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

use crate::harness::*;

/// Has a foreign key, a cycle, serial and identity keys, a generated column and a trigger.
const SCHEMA: &str = "
    CREATE TABLE orders (
        id bigserial PRIMARY KEY, tenant_id uuid NOT NULL, item text, best_line bigint,
        shout text GENERATED ALWAYS AS (upper(item)) STORED);
    CREATE INDEX ON orders (tenant_id);
    CREATE TABLE \"Order lines\" (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, tenant_id text NOT NULL,
        order_id bigint NOT NULL REFERENCES orders, touched int NOT NULL DEFAULT 0, data jsonb);
    CREATE INDEX ON \"Order lines\" (order_id);
    ALTER TABLE orders ADD FOREIGN KEY (best_line) REFERENCES \"Order lines\";
    CREATE INDEX ON orders (best_line);
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN NEW.touched := NEW.touched + 1; RETURN NEW; END';
    CREATE TRIGGER touch BEFORE INSERT ON \"Order lines\" FOR EACH ROW EXECUTE FUNCTION touch();
    CREATE VIEW items AS SELECT item FROM orders;";

async fn server_with(schema: &str, settings: &str) -> TestServer {
    let url = site::postgres_url("provisioner", "postgres");
    let resource = format!("driver = 'postgres'\nurl = '{url}'\nmigrations = 'shop'\n{settings}");
    let mut config =
        format!("[resources.shop]\n{resource}\n[resources.a-very-long-name]\n{resource}\n");
    for placement in ["pool", "bridge", "silo"] {
        config += &format!("[tiers.{placement}]\nresources = {{ shop = '{placement}' }}\n");
    }
    config +=
        "[tiers.mixed]\nresources = { shop = 'pool', a-very-long-name = 'silo', orders = 'silo' }";
    let site = Site::new().await.with_config(&config);
    site.write("shop/0001_shop.sql", schema);
    TestServer::start_on(site).await
}

async fn url_of(api: &ApiClient, tenant: &Tenant) -> String {
    text(&api.get_ok(&tenant.route("/resources/shop/secrets")).await["url"]).to_owned()
}

/// A connection as the application makes it.
async fn connect(url: &str, tenant: &Tenant) -> sqlx::Result<PgConnection> {
    let mut db = PgConnection::connect(url).await?;
    run(&mut db, &format!("SET app.tenant_id = '{}'", tenant.id)).await.map(|()| db)
}

async fn enter(api: &ApiClient, tenant: &Tenant) -> PgConnection {
    connect(&url_of(api, tenant).await, tenant).await.unwrap()
}

async fn superuser(database: &str) -> PgConnection {
    PgConnection::connect(&site::postgres_url("postgres", database)).await.unwrap()
}

async fn run(db: &mut PgConnection, sql: &str) -> sqlx::Result<()> {
    db.execute(AssertSqlSafe(sql)).await.map(drop)
}

async fn number(db: &mut PgConnection, sql: &str) -> sqlx::Result<i64> {
    sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(db).await
}

async fn order(db: &mut PgConnection, tenant: &Tenant) -> sqlx::Result<i64> {
    number(
        db,
        &format!(
            "INSERT INTO orders (tenant_id, item) VALUES ('{}', 'tea') RETURNING id",
            tenant.id
        ),
    )
    .await
}

#[track_caller]
fn code(error: sqlx::Error) -> String {
    error.as_database_error().unwrap().code().unwrap().into_owned()
}

/// How many roles on the server are this installation's. Each database and schema has one.
async fn roles(server: &TestServer) -> i64 {
    let installation = server.app.services.cx.installation;
    let sql =
        format!("SELECT count(*) FROM pg_shdescription WHERE description LIKE '%{installation}%'");
    number(&mut superuser("postgres").await, &sql).await.unwrap()
}
