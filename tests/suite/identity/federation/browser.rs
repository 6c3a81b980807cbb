//! Tests of SSO in Chromium, which enforces `SameSite` cookies and the content security policy.

use super::*;
use crate::harness::chromium::Chromium;

/// Tenantry is at `localhost`, and the application and the providers are at `127.0.0.1`, so the
/// browser treats them as different sites. Also returns the URL that starts a sign-in.
async fn start_cross_site() -> (SsoSetup, String) {
    let application = serve(axum::Router::new().fallback(async || "Back at the application")).await;
    let site = Site::new().await.with_config(CONFIG);
    let public_url = format!("http://localhost:{}", site.port);
    let client = format!("[clients.web]\nsecret = 'a'\nredirect_uris = ['{application}/']");
    let query = "response_type=code&client_id=web&tenant=acme";
    let authorize_url = format!("{public_url}/oauth/authorize?{query}&redirect_uri={application}/");
    (
        SsoSetup::start_on(
            site.with_config(&client).set("server.public_url", &public_url),
            "pooled",
        )
        .await,
        authorize_url,
    )
}

async fn assert_back_at_application(chromium: Chromium, sso: &SsoSetup) {
    chromium.wait_for_text("body", "Back at the application").await;
    assert_contains(chromium.client.current_url().await.unwrap(), "?code=");
    assert_eq!(sso.last_event("user.authorized").await["methods"], json!(["fed"]));
    chromium.client.close().await.unwrap();
}

#[tokio::test]
#[ignore = "needs Chromium and oidc-provider; run tests/full"]
async fn chromium_signs_in_through_openid_connect() {
    let (sso, authorize_url) = start_cross_site().await;
    let port = site::free_port();
    let _provider = oidc::start_provider(&sso, port).await;
    sso.create_connection(oidc::connection(port)).await;
    let chromium = Chromium::start(&sso.server.site).await;
    chromium.open(&authorize_url).await;
    chromium.click("Continue with corp").await;
    chromium.fill("login", "alice").await;
    chromium.fill("password", "x").await;
    chromium.click("Sign-in").await;
    chromium.click("Continue").await;
    assert_back_at_application(chromium, &sso).await;
}

#[tokio::test]
#[ignore = "needs Chromium and SimpleSAMLphp; run tests/full"]
async fn chromium_signs_in_through_saml() {
    let (sso, authorize_url) = start_cross_site().await;
    let saml = saml::Saml::start_on(sso).await;
    let chromium = Chromium::start(&saml.sso.server.site).await;
    chromium.open(&format!("{authorize_url}&connection=corp")).await;
    chromium.fill("username", "alice").await;
    chromium.fill("password", "alice-password\n").await;
    assert_back_at_application(chromium, &saml.sso).await;
}
