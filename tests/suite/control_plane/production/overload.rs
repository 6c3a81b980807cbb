//! Tests of load shedding, and of the requests that are in progress when a node stops.

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const BODY: &str = "grant_type=client_credentials&client_id=service&client_secret=service-secret";

/// Sends only the head of a token request. The request then occupies one of the node's slots until
/// [`finish_request`] sends its body.
async fn hold_request(port: u16) -> TcpStream {
    let head = format!(
        "POST /oauth/token HTTP/1.1\r\nhost: a\r\nconnection: close\r\nexpect: 100-continue\r\n\
         content-type: application/x-www-form-urlencoded\r\ncontent-length: {}\r\n\r\n",
        BODY.len()
    );
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let mut interim_response = [0; 25];
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.read_exact(&mut interim_response).await.unwrap();
    assert_contains(String::from_utf8_lossy(&interim_response), "100 Continue");
    stream
}

async fn finish_request(mut stream: TcpStream) {
    let mut response = String::new();
    stream.write_all(BODY.as_bytes()).await.unwrap();
    stream.read_to_string(&mut response).await.unwrap();
    assert_contains(response, "access_token");
}

async fn is_active(app: &RelyingParty, token: &str) -> bool {
    app.post("/oauth/introspect", &[("token", token)]).await.expect(200)["active"] == true
}

#[tokio::test]
async fn a_full_node_sheds_requests_and_still_checks_tokens() {
    let server = TestServer::start_on(Site::new().await.set("server.max_requests", "2")).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let token = app.sign_in(&acme.admin, &[]).await.access_token;

    let held = [hold_request(server.site.port).await, hold_request(server.site.port).await];
    let shed = server.get("/tenants").await;
    assert_eq!(shed.headers["retry-after"], "1");
    shed.expect_error(503, "overloaded");
    Browser::new().open(&format!("{}/login", server.url)).await.expect(503, "on our side");
    assert!(is_active(&app, &token).await);
    assert_eq!(status_of(&format!("{}/readyz", server.url)).await, 200);
    join_all(held.map(finish_request)).await;
    server.get_ok("/tenants").await;
}

#[tokio::test]
async fn a_flood_of_sign_ins_is_shed_while_tokens_are_checked() {
    let tool = "[clients.tool]\ngrant_types = ['direct_login']";
    let server =
        TestServer::start_on(Site::new().await.with_config(tool).set("server.max_requests", "20"))
            .await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let token = app.sign_in(&acme.admin, &[]).await.access_token;
    let client = http();
    let body = json!({"client_id": "tool", "email": acme.admin, "password": PASSWORD});
    let sign_in =
        |_| ApiResponse::fetch(client.post(format!("{}/auth/login", server.url)).json(&body));

    let checks = join_all((0..15).map(|_| is_active(&app, &token)));
    let (flood, checks) = tokio::join!(join_all((0..200).map(sign_in)), checks);
    assert_eq!(checks, [true; 15]);
    let statuses: std::collections::BTreeSet<_> =
        flood.iter().map(|response| response.status).collect();
    assert_eq!(statuses, [200, 503].into());
}

#[tokio::test]
async fn sigterm_fails_the_readiness_probe_first_and_lets_requests_finish() {
    let mut site = Site::new().await.set("server.shutdown_delay", "2s");
    site.bootstrap().await;
    let mut node = site.serve(&[]).await;
    let ready = format!("{}/readyz", site.url());
    let held = hold_request(site.port).await;
    let client = async {
        wait_for_http_status(&ready, 503).await;
        wait_for_http_status(&ready, 0).await;
        finish_request(held).await;
    };
    assert!(tokio::join!(node.stop(Signal::TERM), client).0.success());
}
