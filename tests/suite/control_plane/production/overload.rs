//! Too much work, and the work that is under way when a node stops.

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const BODY: &str = "grant_type=client_credentials&client_id=service&client_secret=service-secret";

/// A request for a token that has been admitted, and waits for its body.
async fn begin(port: u16) -> TcpStream {
    let head = format!(
        "POST /oauth/token HTTP/1.1\r\nhost: a\r\nconnection: close\r\nexpect: 100-continue\r\n\
         content-type: application/x-www-form-urlencoded\r\ncontent-length: {}\r\n\r\n",
        BODY.len()
    );
    let (mut stream, mut go_on) = (TcpStream::connect(("127.0.0.1", port)).await.unwrap(), [0; 25]);
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut go_on).await.unwrap();
    assert_contains(String::from_utf8_lossy(&go_on), "100 Continue");
    stream
}

async fn finish(mut stream: TcpStream) {
    let mut answer = String::new();
    stream.write_all(BODY.as_bytes()).await.unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    assert_contains(answer, "access_token");
}

async fn is_active(app: &RelyingParty, token: &str) -> bool {
    app.post("/oauth/introspect", &[("token", token)]).await.expect(200)["active"] == true
}

#[tokio::test]
async fn a_full_node_sheds_requests_and_still_checks_tokens() {
    let server = TestServer::start_on(Site::new().await.set("server.max_requests", "2")).await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let token = app.sign_in(&acme.admin, &[]).await.access_token;

    let held = [begin(server.site.port).await, begin(server.site.port).await];
    let shed = server.get("/tenants").await;
    assert_eq!(shed.headers["retry-after"], "1");
    shed.expect_error(503, "overloaded");
    Browser::new().open(&format!("{}/login", server.url)).await.expect(503, "on our side");
    assert!(is_active(&app, &token).await);
    assert_eq!(status_of(&format!("{}/readyz", server.url)).await, 200);
    join_all(held.map(finish)).await;
    server.get_ok("/tenants").await;
}

#[tokio::test]
async fn a_flood_of_sign_ins_is_shed_while_tokens_are_checked() {
    let tool = "[clients.tool]\ngrant_types = ['direct_login']";
    let server =
        TestServer::start_on(Site::new().await.with_config(tool).set("server.max_requests", "20"))
            .await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let token = app.sign_in(&acme.admin, &[]).await.access_token;
    let (client, body) =
        (http(), json!({"client_id": "tool", "email": acme.admin, "password": PASSWORD}));
    let sign_in =
        |_| ApiResponse::fetch(client.post(format!("{}/auth/login", server.url)).json(&body));

    let checks = join_all((0..15).map(|_| is_active(&app, &token)));
    let (flood, checks) = tokio::join!(join_all((0..200).map(sign_in)), checks);
    assert_eq!(checks, [true; 15]);
    let statuses: std::collections::BTreeSet<_> = flood.iter().map(|reply| reply.status).collect();
    assert_eq!(statuses, [200, 503].into());
}

#[tokio::test]
async fn sigterm_fails_the_probe_first_and_lets_requests_end() {
    let mut site = Site::new().await.set("server.shutdown_delay", "2s");
    site.bootstrap().await;
    let (mut node, ready) = (site.serve(&[]).await, format!("{}/readyz", site.url()));
    let held = begin(site.port).await;
    let client = async {
        answers(&ready, 503).await;
        answers(&ready, 0).await;
        finish(held).await;
    };
    assert!(tokio::join!(node.stop(Signal::TERM), client).0.success());
}
