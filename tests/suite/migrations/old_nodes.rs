//! A node whose database has been migrated by a newer release writes nothing more, and exits.

use super::*;

const ADD_DIRECTORY: &str = "INSERT INTO directories VALUES ($1)";

/// This binary's migrations, and one more.
fn newer_release() -> Release {
    let mut migrations: Vec<_> = schema::all().iter().map(|known| Migration { ..*known }).collect();
    migrations.push(Migration { version: 999, ..NOTHING });
    migrations.leak()
}

#[tokio::test]
async fn a_running_node_says_why_and_exits_with_a_failure() {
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
    let refusals = [
        old.begin().await.err(),
        old.write::<()>(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.err(),
        old.write::<()>("DELETE FROM directories RETURNING id", &[]).await.err(),
    ];
    for refusal in refusals {
        let refusal = refusal.expect("a refusal");
        assert_eq!(refusal.status, 503);
        assert_contains(refusal.to_string(), "run a newer Tenantry");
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
    let waiters_are = async |number: i64| {
        let waiting = "pg_stat_activity WHERE datname = current_database() \
                       AND wait_event_type = 'Lock'";
        let look = async || (count(&old, waiting).await == number).then_some(());
        eventually("transactions to wait for a lock", look).await;
    };
    let mut earlier = old.begin().await.unwrap();

    let new = open(&site, newer_release()).await;
    let migrating = tokio::spawn(async move { schema::migrate(&new).await.unwrap().len() });
    waiters_are(1).await;
    let id = uuid::Uuid::new_v4();
    let finish_earlier = async {
        waiters_are(3).await;
        earlier.execute(ADD_DIRECTORY, &[&uuid::Uuid::new_v4()]).await.unwrap();
        earlier.commit().await.unwrap();
    };
    let later_statement = async { old.write::<()>(ADD_DIRECTORY, &[&id]).await };
    let (later_transaction, later_statement, ()) =
        tokio::join!(old.begin(), later_statement, finish_earlier);

    assert_eq!(migrating.await.unwrap(), 1);
    assert_eq!(later_transaction.err().expect("a refusal").status, 503);
    assert_eq!(later_statement.expect_err("a refusal").status, 503);
    assert_eq!(count(&old, "directories").await, 1);
}
