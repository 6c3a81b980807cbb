//! Providers on another site than ours, in Chromium, which keeps to `SameSite` and our CSP.

use super::*;
use crate::harness::chromium::Chromium;

/// We are `localhost`, and the application and providers `127.0.0.1`. Gives the URL to start at.
async fn stage() -> (Stage, String) {
    let application = serve(axum::Router::new().fallback(async || "Back at the application")).await;
    let site = Site::new().await.with_config(CONFIG);
    let ours = format!("http://localhost:{}", site.port);
    let client = format!("[clients.web]\nsecret = 'a'\nredirect_uris = ['{application}/']");
    let start = format!(
        "{ours}/oauth/authorize?response_type=code&client_id=web&tenant=acme&redirect_uri={application}/"
    );
    (Stage::on(site.with_config(&client).set("server.public_url", &ours), "pooled").await, start)
}

async fn arrives(chromium: Chromium, stage: &Stage) {
    chromium.wait_for_text("body", "Back at the application").await;
    assert_contains(chromium.client.current_url().await.unwrap(), "?code=");
    assert_eq!(stage.last("user.authorized").await["methods"], json!(["fed"]));
    chromium.client.close().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and oidc-provider; run tests/full"]
async fn chromium_signs_in_through_openid_connect() {
    let ((stage, start), port) = (stage().await, site::free_port());
    let _provider = oidc::start_provider(&stage, port).await;
    stage.connect(oidc::connection(port)).await;
    let chromium = Chromium::start(&stage.server.site).await;
    chromium.open(&start).await;
    chromium.click("Continue with corp").await;
    chromium.fill("login", "alice").await;
    chromium.fill("password", "x").await;
    chromium.click("Sign-in").await;
    chromium.click("Continue").await;
    arrives(chromium, &stage).await;
}

#[tokio::test]
#[ignore = "needs Chromium and SimpleSAMLphp; run tests/full"]
async fn chromium_signs_in_through_saml() {
    let (stage, start) = stage().await;
    let saml = saml::Saml::on(stage).await;
    let chromium = Chromium::start(&saml.stage.server.site).await;
    chromium.open(&format!("{start}&connection=corp")).await;
    chromium.fill("username", "alice").await;
    chromium.fill("password", "alice-password\n").await;
    arrives(chromium, &saml.stage).await;
}
