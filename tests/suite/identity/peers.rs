//! Tests against third-party software: two OIDC clients and a TOTP generator.

use super::*;
use crate::harness::process::ServerProcess;

/// Starts a server with one tenant, and a third-party application as its client `peer`. The last
/// value is the application's URL.
async fn with_peer(name: &str) -> (TestServer, Tenant, ServerProcess, String) {
    let port = site::free_port();
    let url = format!("http://127.0.0.1:{port}");
    let client = format!(
        "[clients.peer]\nsecret = 'peer-secret'\nredirect_uris = ['{url}/callback']
         post_logout_redirect_uris = ['{url}/bye']"
    );
    let server = TestServer::start_on(site().await.with_config(&client)).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let peer = ServerProcess::peer(name, port, &server.site.path(name), &[&server.url]).await;
    (server, acme, peer, url)
}

fn page_json(browser: &Browser, peer: &ServerProcess) -> Value {
    browser.html.parse().unwrap_or_else(|_| panic!("{}\n{}", browser.html, peer.log()))
}

async fn assert_signed_out(server: &TestServer, browser: &mut Browser, url: &str) {
    assert_eq!(browser.url.path(), "/bye");
    assert_eq!(server.count_rows("grants").await, 0);
    browser.open(&format!("{url}/")).await.expect(200, "Sign in");
}

#[tokio::test]
#[ignore = "needs openid-client; run tests/full"]
async fn openid_client_signs_in_refreshes_and_logs_out() {
    let (server, acme, peer, url) = with_peer("openid-client").await;
    let mut ann = Browser::new();
    ann.open(&url).await.sign_in(&acme.admin).await;
    assert_eq!(page_json(&ann, &peer)["tenant_id"], acme.id);
    assert_eq!(page_json(ann.open("/refresh").await, &peer)["active"], true);
    assert_eq!(server.count_rows("refresh_tokens").await, 2);
    assert_signed_out(&server, ann.open("/logout").await, &url).await;
}

#[tokio::test]
#[ignore = "needs Apache; run tests/full"]
async fn apache_signs_in_refreshes_and_logs_out() {
    let (server, acme, peer, url) = with_peer("apache").await;
    let mut ann = Browser::new();
    ann.open(&url).await.sign_in(&acme.admin).await;
    let first = page_json(ann.open("/callback?info=json").await, &peer);
    assert_eq!(first["id_token"]["tenant_id"], acme.id);

    let second =
        page_json(ann.open("/callback?info=json&access_token_refresh_interval=0").await, &peer);
    assert_ne!(text(&first["access_token"]), text(&second["access_token"]));
    assert_signed_out(&server, ann.open(&format!("/callback?logout={url}/bye")).await, &url).await;
}

#[tokio::test]
#[ignore = "needs oathtool; run tests/full"]
async fn oathtool_gives_codes_that_are_accepted() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut ann = signed_in(&server, "/account", &acme.admin).await;
    let key = ann.follow("Set up").await.texts("code").remove(0);
    let mut oathtool = std::process::Command::new("oathtool");
    oathtool.args(["--totp", "--base32", &key]);
    let code = process::run(oathtool).await.expect_exit(0).stdout;
    ann.submit(&[("code", &code)]).await.expect(200, "Save your recovery codes");
}
