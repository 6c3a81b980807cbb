//! Checking tokens while PostgreSQL is down.

use rustix::process::Signal;

use super::*;
use crate::harness::process::Server;

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn tokens_pass_without_the_database_for_a_stated_time() {
    let (site, port) = (site().await, site::free_port());
    let folder = site.path("postgres");
    let mut database = Server::postgres(port, &folder).await;
    let site = site
        .set("database.url", &format!("postgres://postgres:postgres@127.0.0.1:{port}/postgres"));
    let (plane, acme, revoked) = start_on(site).await;
    let (node, other) = (&plane.url, plane.tenant_with_admin("Other", "basic").await);
    // These two are still alive when the node has been blind too long.
    plane.advance(TimeDelta::minutes(10));
    let (token, unseen) =
        (token_of(&plane, &acme.admin).await, token_of(&plane, &other.admin).await);
    plane.advance(TimeDelta::minutes(-10));
    plane.application().await.post("/oauth/revoke", &[("token", &revoked)]).await.expect(200);
    ask_with(node, ACME, &token).await.expect(200);

    database.end(Signal::INT).await;
    plane.advance(TimeDelta::minutes(14));
    ask_with(node, ACME, &token).await.expect(200);
    ask_with(node, ACME, &revoked).await.expect(401);
    assert_eq!(
        header(&ask_with(node, "admins.test:8443", &unseen).await, "x-tenant-tier"),
        "basic"
    );
    ask_with(node, "other.localhost", &unseen).await.expect(503);
    plane.advance(TimeDelta::minutes(2));
    ask_with(node, ACME, &token).await.expect(503);

    let mut database = Server::postgres(port, &folder).await;
    eventually("it to heal", async || {
        (ask_with(node, ACME, &token).await.status == 200).then_some(())
    })
    .await;
    database.end(Signal::INT).await;
}
