//! Whatever a migration does to the schema, a backup restores every row once, or is refused.

use std::fs::File;

use super::*;

async fn migrated(site: &Site, migration: Migration) -> (Db, Release) {
    let release = next_release(migration);
    let db = populated(site, release).await;
    schema::migrate(&db).await.unwrap();
    (db, release)
}

async fn back_up(site: &Site, db: &Db) -> anyhow::Result<backup::Contents> {
    backup::write(db, File::create(site.path("backup")).unwrap()).await
}

/// Backs up a database that has had this migration, and gives what is restored from that backup.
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
    let (db, _site) = round_trip(Migration { sqlite: rebuilds.leak(), ..NOTHING }).await;
    assert_has_every_released_row(&db).await;
}

#[tokio::test]
async fn a_parent_that_is_newer_than_its_children_is_restored() {
    let sql = "CREATE TABLE regions (name TEXT PRIMARY KEY);
               INSERT INTO regions SELECT slug FROM tenants;
               ALTER TABLE tenants ADD region TEXT REFERENCES regions;
               UPDATE tenants SET region = slug;";
    let (db, _site) = round_trip(Migration { sql, ..NOTHING }).await;
    assert_has_every_released_row(&db).await;
    assert_eq!(count(&db, "tenants JOIN regions ON regions.name = region").await, 10);
}

#[tokio::test]
async fn tables_that_refer_to_each_other_are_restored() {
    let sql = "ALTER TABLE directories ADD owner UUID REFERENCES accounts;
               UPDATE directories
               SET owner = (SELECT id FROM accounts WHERE directory_id = directories.id LIMIT 1);";
    let (db, _site) = round_trip(Migration { sql, ..NOTHING }).await;
    assert_has_every_released_row(&db).await;
    assert_eq!(count(&db, "directories WHERE owner IS NOT NULL").await, 3);
}

#[tokio::test]
async fn rows_that_refer_to_later_rows_of_their_own_table_are_restored() {
    // The chain is longer than one batch of a restore, and the last row closes it.
    let sql = "CREATE TABLE links (id BIGINT PRIMARY KEY, next BIGINT NOT NULL REFERENCES links);
               INSERT INTO links
               WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids WHERE id < 499)
               SELECT id, (id + 1) % 500 FROM ids WHERE EXISTS (SELECT 1 FROM tenants);";
    let (db, _site) = round_trip(Migration { sql, ..NOTHING }).await;
    assert_eq!(count(&db, "links").await, 500);
}

#[tokio::test]
async fn seeded_rows_are_restored_as_the_backup_has_them() {
    // The second statement changes only a database that has tenants, as its operator might have.
    let sql = "CREATE TABLE currencies (code TEXT PRIMARY KEY);
               INSERT INTO currencies VALUES ('EUR'), ('USD');
               DELETE FROM currencies WHERE code = 'USD' AND EXISTS (SELECT 1 FROM tenants);";
    let (db, _site) = round_trip(Migration { sql, ..NOTHING }).await;
    let codes: Vec<(String,)> = db.all("SELECT code FROM currencies", &[]).await.unwrap();
    assert_eq!(codes, [("EUR".to_owned(),)]);
}

#[tokio::test]
async fn rows_that_a_trigger_adds_are_restored_once_and_the_trigger_goes_on_working() {
    let migration = Migration {
        sql: "CREATE TABLE directory_log (id UUID NOT NULL);
              INSERT INTO directory_log SELECT id FROM directories;",
        sqlite: "CREATE TRIGGER log_directory AFTER INSERT ON directories BEGIN
                     INSERT INTO directory_log VALUES (new.id);
                 END;",
        postgres: "CREATE FUNCTION log_directory() RETURNS trigger LANGUAGE plpgsql
                   AS 'BEGIN INSERT INTO directory_log VALUES (new.id); RETURN NULL; END';
                   CREATE TRIGGER log_directory AFTER INSERT ON directories
                   FOR EACH ROW EXECUTE FUNCTION log_directory();",
        ..NOTHING
    };
    let (db, _site) = round_trip(migration).await;
    assert_eq!(count(&db, "directory_log").await, 3);
    db.write::<()>("INSERT INTO directories VALUES ($1)", &[&uuid::Uuid::new_v4()]).await.unwrap();
    assert_eq!(count(&db, "directory_log").await, 4);
    assert_eq!(count(&db, "tenant_counts").await, count(&db, "tenants").await);
}

#[tokio::test]
async fn generated_values_are_restored_and_numbering_goes_on() {
    let migration = Migration {
        sqlite: "CREATE TABLE notes (
                     id    INTEGER PRIMARY KEY AUTOINCREMENT,
                     text  TEXT,
                     shout TEXT GENERATED ALWAYS AS (upper(text)) STORED);
                 INSERT INTO notes (text) SELECT slug FROM tenants;",
        postgres: "CREATE TABLE notes (
                       id    BIGINT PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
                       text  TEXT,
                       shout TEXT GENERATED ALWAYS AS (upper(text)) STORED);
                   INSERT INTO notes (text) SELECT slug FROM tenants;",
        ..NOTHING
    };
    let (db, _site) = round_trip(migration).await;
    assert_eq!(count(&db, "notes WHERE shout = 'ACME'").await, 1);
    let added = db.write::<(i64,)>("INSERT INTO notes (text) VALUES ('') RETURNING id", &[]).await;
    assert_eq!(added.unwrap(), [(11,)]);
}

async fn refusal(site: Site, migration: Migration) -> String {
    let (db, _) = migrated(&site, migration).await;
    back_up(&site, &db).await.err().expect("a refusal").to_string()
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_backup_that_would_lack_what_only_postgres_has_is_refused() {
    let table = Migration { postgres: "CREATE TABLE leases (name TEXT)", ..NOTHING };
    assert_contains(refusal(postgres_site().await, table).await, "the table leases");
    let column = Migration { postgres: "ALTER TABLE tenants ADD shard INTEGER", ..NOTHING };
    assert_contains(refusal(postgres_site().await, column).await, "the column tenants.shard");
}

#[tokio::test]
async fn a_backup_that_would_lack_a_virtual_table_is_refused() {
    let sqlite = "CREATE VIRTUAL TABLE user_search USING fts5 (name)";
    assert_contains(refusal(sqlite_site(), Migration { sqlite, ..NOTHING }).await, "user_search");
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
