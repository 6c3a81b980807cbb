//! Tests of forward-auth while PostgreSQL is down.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn tokens_are_accepted_for_fifteen_minutes_without_the_database() {
    let site = site().await;
    let port = site::free_port();
    let folder = site.path("postgres");
    let mut database = ServerProcess::postgres(port, &folder).await;
    let site = site
        .set("database.url", &format!("postgres://postgres:postgres@127.0.0.1:{port}/postgres"));
    let (server, acme, revoked) = start_on(site).await;
    let node = &server.url;
    let other = server.tenant_with_admin("Other", "basic").await;
    // These two tokens are issued in the future, so that they are still valid when the node stops
    // trusting its cache.
    server.advance_clock(TimeDelta::minutes(10));
    let token = access_token_of(&server, &acme.admin).await;
    let unseen = access_token_of(&server, &other.admin).await;
    server.advance_clock(TimeDelta::minutes(-10));
    server.relying_party().await.post("/oauth/revoke", &[("token", &revoked)]).await.expect(200);
    check_token(node, ACME, &token).await.expect(200);

    database.stop(Signal::INT).await;
    server.advance_clock(TimeDelta::minutes(14));
    check_token(node, ACME, &token).await.expect(200);
    check_token(node, ACME, &revoked).await.expect(401);
    assert_eq!(
        header(&check_token(node, "admins.test:8443", &unseen).await, "x-tenant-tier"),
        "basic"
    );
    check_token(node, "other.localhost", &unseen).await.expect(503);
    server.advance_clock(TimeDelta::minutes(2));
    check_token(node, ACME, &token).await.expect(503);

    let mut database = ServerProcess::postgres(port, &folder).await;
    wait_until("the node to recover", async || check_token(node, ACME, &token).await.status == 200)
        .await;
    database.stop(Signal::INT).await;
}
