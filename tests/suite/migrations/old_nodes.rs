//! Tests that a node stops writing and exits once a newer release has migrated its database.

use super::*;

const ADD_DIRECTORY: &str = "INSERT INTO directories VALUES ($1)";

/// This binary's migrations, and one more.
fn newer_release() -> Release {
    let mut migrations: Vec<_> = schema::all().iter().map(|known| Migration { ..*known }).collect();
    migrations.push(Migration { version: 999, ..EMPTY_MIGRATION });
    migrations.leak()
}

#[tokio::test]
async fn a_running_node_logs_the_reason_and_exits_with_an_error() {
    let mut site = Site::new().await;
    let api = site.bootstrap().await;
    let mut node = site.serve(&[]).await;
    api.onboard("Acme", "basic").await;

    schema::migrate(&open(&site, newer_release()).await).await.unwrap();
    assert_eq!(node.wait().await.code(), Some(1));
    assert_contains(node.log(), "the database has schema version 999");
    assert_contains(node.log(), "run a newer Tenantry");
}

#[tokio::test]
async fn nothing_is_written_even_before_the_node_has_noticed() {
    let site = any_site().await;
    let old = open(&site, schema::all()).await;
    schema::migrate(&old).await.unwrap();
    old.write::<()>(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.unwrap();

    let new = open(&site, newer_release()).await;
    schema::migrate(&new).await.unwrap();
    let errors = [
        old.begin().await.err(),
        old.write::<()>(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.err(),
        old.write::<()>("DELETE FROM directories RETURNING id", &[]).await.err(),
    ];
    for error in errors {
        let error = error.expect("an error");
        assert_eq!(error.status, 503);
        assert_contains(error.to_string(), "run a newer Tenantry");
    }
    assert_eq!(count(&old, "directories").await, 1);
    new.write::<()>(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.unwrap();
}

/// SQLite has one writer, so there a migration cannot overlap another transaction.
#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_migration_waits_for_earlier_writers_and_later_ones_are_refused() {
    let site = postgres_site().await;
    let old = open(&site, schema::all()).await;
    schema::migrate(&old).await.unwrap();
    let wait_for_blocked_transactions = async |number: i64| {
        let waiting = "pg_stat_activity WHERE datname = current_database() \
                       AND wait_event_type = 'Lock'";
        let has_that_many = async || (count(&old, waiting).await == number).then_some(());
        eventually("transactions to wait for a lock", has_that_many).await;
    };
    let mut earlier = old.begin().await.unwrap();

    let new = open(&site, newer_release()).await;
    let migrating = tokio::spawn(async move { schema::migrate(&new).await.unwrap().len() });
    wait_for_blocked_transactions(1).await;
    let id = uuid::Uuid::new_v4();
    let finish_earlier = async {
        wait_for_blocked_transactions(3).await;
        earlier.execute(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.unwrap();
        earlier.commit().await.unwrap();
    };
    let later_statement = async { old.write::<()>(ADD_DIRECTORY, &[&id]).await };
    let (later_transaction, later_statement, ()) =
        tokio::join!(old.begin(), later_statement, finish_earlier);

    assert_eq!(migrating.await.unwrap(), 1);
    assert_eq!(later_transaction.err().expect("an error").status, 503);
    assert_eq!(later_statement.expect_err("an error").status, 503);
    assert_eq!(count(&old, "directories").await, 1);
}
