//! Tests that a migration on SQLite can rebuild a table, and cannot break a foreign key.

use std::task::Poll;

use futures_util::FutureExt;

use super::*;

fn release_that_rebuilds(table: &str) -> Release {
    next_release(Migration { sqlite: rebuild(table).leak(), ..EMPTY_MIGRATION })
}

#[tokio::test]
async fn rebuilding_connections_keeps_the_rows_that_refer_to_them() {
    let site = sqlite_site();
    let db = database_with_released_rows(&site, release_that_rebuilds("connections")).await;
    assert_eq!(schema::migrate(&db).await.unwrap().len(), 1);
    assert_has_every_released_row(&db).await;
    assert_enforces_foreign_keys(&db).await;
}

#[tokio::test]
async fn rebuilding_accounts_keeps_the_rows_that_refer_to_them() {
    let site = sqlite_site();
    let db = database_with_released_rows(&site, release_that_rebuilds("accounts")).await;
    assert_eq!(schema::migrate(&db).await.unwrap().len(), 1);
    assert_has_every_released_row(&db).await;
    assert_enforces_foreign_keys(&db).await;
}

#[tokio::test]
async fn a_rebuild_at_the_end_of_a_restore_keeps_every_row() {
    let site = sqlite_site();
    let file = fixture_path("sqlite/tenantry.backup");
    let db = restore(&site, release_that_rebuilds("connections"), &file).await.unwrap();
    assert_eq!(count(&db, "schema_migrations").await, 2);
    assert_has_every_released_row(&db).await;
    assert_enforces_foreign_keys(&db).await;
}

#[tokio::test]
async fn a_migration_that_leaves_rows_without_their_parent_commits_nothing() {
    let release = next_release(Migration { sqlite: "DELETE FROM connections", ..EMPTY_MIGRATION });
    let site = sqlite_site();
    let db = database_with_released_rows(&site, release).await;
    let error = schema::migrate(&db).await.err().expect("an error");
    assert_contains(error.to_string(), "external_identities has 1 that refer to connections");
    assert_eq!(schema::pending(&db).await.unwrap().len(), 1);
    assert_has_every_released_row(&db).await;
    assert_enforces_foreign_keys(&db).await;

    let file = fixture_path("sqlite/tenantry.backup");
    let error = restore(&sqlite_site(), release, &file).await.err().expect("an error");
    assert_contains(error.to_string(), "external_identities has 1 that refer to connections");
}

#[tokio::test]
async fn foreign_keys_are_enforced_again_after_a_migration_fails_or_is_cancelled() {
    let site = sqlite_site();
    let db = database_with_released_rows(
        &site,
        next_release(Migration { sql: "not SQL", ..EMPTY_MIGRATION }),
    )
    .await;
    assert_contains(
        schema::migrate(&db).await.err().expect("a failure").to_string(),
        "syntax error",
    );
    assert_enforces_foreign_keys(&db).await;

    // Each round cancels the migration one poll later, until a round reaches the syntax error.
    for polls in 1.. {
        let mut migrating = Box::pin(schema::migrate(&db));
        let mut polls_left = polls;
        let has_ended = std::future::poll_fn(|context| {
            let has_ended = migrating.poll_unpin(context).is_ready();
            polls_left -= 1;
            if has_ended || polls_left == 0 { Poll::Ready(has_ended) } else { Poll::Pending }
        });
        let has_ended = has_ended.await;
        drop(migrating);
        assert_enforces_foreign_keys(&db).await;
        if has_ended {
            break;
        }
    }
}
