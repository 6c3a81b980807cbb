//! Upgrades each released installation, in place and from its backup, and then uses it.

use super::checks;
use super::fixture::{Database, Fixture};
use crate::harness::assert_contains;

#[tokio::test]
async fn sqlite_in_place() {
    in_place(Database::Sqlite).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn postgres_in_place() {
    in_place(Database::Postgres).await;
}

#[tokio::test]
async fn sqlite_backup_to_sqlite() {
    from_backup(Database::Sqlite, Database::Sqlite).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn sqlite_backup_to_postgres() {
    from_backup(Database::Sqlite, Database::Postgres).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn postgres_backup_to_postgres() {
    from_backup(Database::Postgres, Database::Postgres).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn postgres_backup_to_sqlite() {
    from_backup(Database::Postgres, Database::Sqlite).await;
}

async fn in_place(database: Database) {
    let fixture = Fixture::made_on(database).await;
    fixture.load_database().await;
    let upgraded = fixture.upgrade().await;
    assert_eq!(upgraded.server.db().is_postgres(), database == Database::Postgres);
    checks::credentials_still_work(&upgraded).await;
    checks::unfinished_work_finishes(&upgraded).await;
}

async fn from_backup(made_on: Database, to: Database) {
    let mut fixture = Fixture::made_on(made_on).await;
    fixture.restore_backup(to).await;
    let upgraded = fixture.upgrade().await;
    assert_eq!(upgraded.server.db().is_postgres(), to == Database::Postgres);
    checks::credentials_still_work(&upgraded).await;

    let released = upgraded.server.cli(&["reconcile", "--release"]).await;
    assert_contains(&released.stdout, "The installation is released");
    checks::unfinished_work_finishes(&upgraded).await;
}
