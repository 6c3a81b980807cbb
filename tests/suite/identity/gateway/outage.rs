//! Checking tokens while PostgreSQL is down.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn tokens_pass_without_the_database_for_a_stated_time() {
    let (site, port) = (site().await, site::free_port());
    let folder = site.path("postgres");
    let mut database = ServerProcess::postgres(port, &folder).await;
    let site = site
        .set("database.url", &format!("postgres://postgres:postgres@127.0.0.1:{port}/postgres"));
    let (server, acme, revoked) = start_on(site).await;
    let (node, other) = (&server.url, server.tenant_with_admin("Other", "basic").await);
    // These two are still alive when the node has been blind too long.
    server.advance_clock(TimeDelta::minutes(10));
    let (token, unseen) =
        (token_of(&server, &acme.admin).await, token_of(&server, &other.admin).await);
    server.advance_clock(TimeDelta::minutes(-10));
    server.relying_party().await.post("/oauth/revoke", &[("token", &revoked)]).await.expect(200);
    ask_with(node, ACME, &token).await.expect(200);

    database.stop(Signal::INT).await;
    server.advance_clock(TimeDelta::minutes(14));
    ask_with(node, ACME, &token).await.expect(200);
    ask_with(node, ACME, &revoked).await.expect(401);
    assert_eq!(
        header(&ask_with(node, "admins.test:8443", &unseen).await, "x-tenant-tier"),
        "basic"
    );
    ask_with(node, "other.localhost", &unseen).await.expect(503);
    server.advance_clock(TimeDelta::minutes(2));
    ask_with(node, ACME, &token).await.expect(503);

    let mut database = ServerProcess::postgres(port, &folder).await;
    eventually("it to heal", async || {
        (ask_with(node, ACME, &token).await.status == 200).then_some(())
    })
    .await;
    database.stop(Signal::INT).await;
}
