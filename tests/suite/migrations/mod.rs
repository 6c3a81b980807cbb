//! Tests that Tenantry's own schema can be changed safely in later releases.
//!
//! Each test invents a second migration, and applies it to the released schema and its fixture
//! rows.

mod backups;
mod migrating;
mod old_nodes;

use std::collections::BTreeMap;
use std::path::Path;

use foundation::Clock;
use foundation::db::schema::{self, Migration};
use foundation::db::{Db, Read};

use crate::e2e::upgrade::{fixture_json, fixture_path};
use crate::harness::*;

/// The list of migrations that one version of the binary has.
type Release = &'static [Migration];

const EMPTY_MIGRATION: Migration =
    Migration { version: 2, name: "test", sql: "", postgres: "", sqlite: "" };

fn first_release() -> Release {
    &schema::all()[..1]
}

/// The first release with one more migration.
fn next_release(migration: Migration) -> Release {
    vec![Migration { ..first_release()[0] }, migration].leak()
}

/// The SQL that changes a constraint on SQLite: create a new table, copy the rows, and swap the
/// two.
fn rebuild(table: &str) -> String {
    let (_, rest) = first_release()[0].sql.split_once(&format!("CREATE TABLE {table} (")).unwrap();
    let (columns, _) = rest.split_once("\n);").unwrap();
    format!(
        "CREATE TABLE rebuilt ({columns}, CHECK (id IS NOT NULL));
         INSERT INTO rebuilt SELECT * FROM {table};
         DROP TABLE {table};
         ALTER TABLE rebuilt RENAME TO {table};"
    )
}

/// A site whose database does not exist yet. It uses the kind of database that the suite runs on.
async fn any_site() -> Site {
    Site::new().await.set("server.data_dir", ".")
}

fn sqlite_site() -> Site {
    Site::empty_on_sqlite().configured().set("server.data_dir", ".")
}

async fn postgres_site() -> Site {
    sqlite_site().set("database.url", &site::new_postgres_database("provisioner").await)
}

async fn open(site: &Site, release: Release) -> Db {
    let location = site.config().database_location();
    Db::open_with_migrations(&location, Clock::default(), Default::default(), release)
        .await
        .unwrap()
}

async fn restore(site: &Site, release: Release, file: &Path) -> anyhow::Result<Db> {
    let db = open(site, release).await;
    let (tx, _) = backup::restore(&db, file).await?;
    tx.commit().await?;
    Ok(db)
}

/// Fills the site's database with the first release's rows, and opens it as `release` would.
async fn database_with_released_rows(site: &Site, release: Release) -> Db {
    let file = fixture_path("sqlite/tenantry.backup");
    restore(site, first_release(), &file).await.unwrap().close().await;
    open(site, release).await
}

async fn count(db: &Db, from: &str) -> i64 {
    db.one::<(i64,)>(&format!("SELECT count(*) FROM {from}"), &[]).await.unwrap().0
}

async fn assert_has_every_released_row(db: &Db) {
    let released = fixture_json("sqlite/facts.json")["rows"].take();
    let released: BTreeMap<String, i64> = serde_json::from_value(released).unwrap();
    assert!(!released.is_empty(), "the fixture lists no tables");
    for (table, rows) in released {
        assert_eq!(count(db, &table).await, rows, "rows in {table}");
    }
}

async fn assert_enforces_foreign_keys(db: &Db) {
    let mut tx = db.begin().await.unwrap();
    let error = tx.execute("DELETE FROM directories", &[]).await.expect_err("it has accounts");
    assert_contains(error.to_string().to_lowercase(), "foreign key");
}
