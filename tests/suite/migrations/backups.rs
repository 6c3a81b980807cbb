//! Tests that after any migration a backup either restores every row exactly once, or fails.

use std::fs::File;

use super::*;

async fn migrated(site: &Site, migration: Migration) -> (Db, Release) {
    let release = next_release(migration);
    let db = database_with_released_rows(site, release).await;
    schema::migrate(&db).await.unwrap();
    (db, release)
}

async fn back_up(site: &Site, db: &Db) -> anyhow::Result<backup::Contents> {
    backup::write(db, File::create(site.path("backup")).unwrap()).await
}

/// Applies the migration, takes a backup, and restores it into a new database, which it returns.
async fn round_trip(migration: Migration) -> (Db, Site) {
    let source = any_site().await;
    let (original, release) = migrated(&source, migration).await;
    let written = back_up(&source, &original).await.unwrap();
    let target = any_site().await;
    let restored = restore(&target, release, &source.path("backup")).await.unwrap();
    assert_eq!(back_up(&target, &restored).await.unwrap().rows, written.rows);
    assert_enforces_foreign_keys(&restored).await;
    (restored, target)
}

#[tokio::test]
async fn a_rebuilt_table_is_restored() {
    let rebuilds = rebuild("directories") + &rebuild("connections");
    let (db, _site) = round_trip(Migration { sqlite: rebuilds.leak(), ..EMPTY_MIGRATION }).await;
    assert_has_every_released_row(&db).await;
}

#[tokio::test]
async fn a_parent_that_is_newer_than_its_children_is_restored() {
    let sql = include_str!("sql/new_parent_table.sql");
    let (db, _site) = round_trip(Migration { sql, ..EMPTY_MIGRATION }).await;
    assert_has_every_released_row(&db).await;
    assert_eq!(count(&db, "tenants JOIN regions ON regions.name = region").await, 10);
}

#[tokio::test]
async fn tables_that_refer_to_each_other_are_restored() {
    let sql = include_str!("sql/reference_cycle.sql");
    let (db, _site) = round_trip(Migration { sql, ..EMPTY_MIGRATION }).await;
    assert_has_every_released_row(&db).await;
    assert_eq!(count(&db, "directories WHERE owner IS NOT NULL").await, 3);
}

#[tokio::test]
async fn rows_that_refer_to_later_rows_of_their_own_table_are_restored() {
    // Each row refers to the next, and the last to the first. There are more rows than a restore
    // inserts in one batch.
    let sql = include_str!("sql/self_references.sql");
    let (db, _site) = round_trip(Migration { sql, ..EMPTY_MIGRATION }).await;
    assert_eq!(count(&db, "links").await, 500);
}

#[tokio::test]
async fn seeded_rows_are_restored_as_the_backup_has_them() {
    // The migration seeds two rows, and deletes one of them only if the database has tenants. That
    // imitates an operator's edit, which the restore must keep.
    let sql = include_str!("sql/seeded_rows.sql");
    let (db, _site) = round_trip(Migration { sql, ..EMPTY_MIGRATION }).await;
    let codes: Vec<(String,)> = db.all("SELECT code FROM currencies", &[]).await.unwrap();
    assert_eq!(codes, [("EUR".to_owned(),)]);
}

#[tokio::test]
async fn rows_that_a_trigger_adds_are_restored_once_and_the_trigger_still_works() {
    let migration = Migration {
        sql: "CREATE TABLE directory_log (id UUID NOT NULL);
              INSERT INTO directory_log SELECT id FROM directories;",
        sqlite: include_str!("sql/log_trigger.sqlite.sql"),
        postgres: include_str!("sql/log_trigger.postgres.sql"),
        ..EMPTY_MIGRATION
    };
    let (db, _site) = round_trip(migration).await;
    assert_eq!(count(&db, "directory_log").await, 3);

    db.write::<()>("INSERT INTO directories VALUES ($1)", &[&uuid::Uuid::new_v4()]).await.unwrap();
    assert_eq!(count(&db, "directory_log").await, 4);
    assert_eq!(count(&db, "tenant_counts").await, count(&db, "tenants").await);
}

#[tokio::test]
async fn generated_columns_are_restored_and_sequences_continue() {
    let migration = Migration {
        sqlite: include_str!("sql/generated_columns.sqlite.sql"),
        postgres: include_str!("sql/generated_columns.postgres.sql"),
        ..EMPTY_MIGRATION
    };
    let (db, _site) = round_trip(migration).await;
    assert_eq!(count(&db, "notes WHERE shout = 'ACME'").await, 1);
    let added = db.write::<(i64,)>("INSERT INTO notes (text) VALUES ('') RETURNING id", &[]).await;
    assert_eq!(added.unwrap(), [(11,)]);
}

/// Applies the migration, and returns the error that a backup then fails with.
async fn backup_error(site: Site, migration: Migration) -> String {
    let (db, _) = migrated(&site, migration).await;
    back_up(&site, &db).await.err().expect("an error").to_string()
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_backup_that_would_lack_what_only_postgres_has_is_refused() {
    let table = Migration { postgres: "CREATE TABLE leases (name TEXT)", ..EMPTY_MIGRATION };
    assert_contains(backup_error(postgres_site().await, table).await, "the table leases");
    let column = Migration { postgres: "ALTER TABLE tenants ADD shard INTEGER", ..EMPTY_MIGRATION };
    assert_contains(backup_error(postgres_site().await, column).await, "the column tenants.shard");
}

#[tokio::test]
async fn a_backup_that_would_lack_a_virtual_table_is_refused() {
    let sqlite = "CREATE VIRTUAL TABLE user_search USING fts5 (name)";
    assert_contains(
        backup_error(sqlite_site(), Migration { sqlite, ..EMPTY_MIGRATION }).await,
        "user_search",
    );
}

#[tokio::test]
async fn a_table_that_is_not_tenantrys_is_left_out_with_a_warning() {
    let mut site = Site::new().await;
    site.bootstrap().await;
    assert_eq!(site.run(&["backup", "backup"]).await.expect_exit(0).stderr, "");

    let db = open(&site, schema::all()).await;
    let mut tx = db.begin().await.unwrap();
    tx.execute("CREATE TABLE tenant (note TEXT)", &[]).await.unwrap();
    tx.commit().await.unwrap();
    assert_contains(
        site.run(&["backup", "backup"]).await.expect_exit(0).stderr,
        "the table tenant,",
    );
}
