//! The path from a new tenant to its first token, in Chromium.

use axum::Router;

use crate::harness::chromium::Chromium;
use crate::harness::*;

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn an_operator_onboards_a_tenant_and_its_admin_signs_in_with_chromium() {
    let site = Site::empty().await;
    let (_server, link) = site.dev(&[]).await;
    let browser = Chromium::start(&site).await;
    browser.open(&link).await;
    browser.fill("password", PASSWORD).await;
    browser.click("open the console").await;

    // A broken migration makes the onboarding fail, so that the test covers the live progress and
    // Retry.
    site.write(".tenantry/orders/0002_broken.sql", "CREATE TABEL oops (id)");
    browser.click("New tenant").await;
    browser.fill("name", "Acme").await;
    browser.click("premium").await;
    browser.fill("admin_email", "ann@acme.test").await;
    browser.click("Create tenant").await;
    browser.wait_for_text(".step.bad", "0002_broken.sql").await;
    site.write(".tenantry/orders/0002_broken.sql", crate::harness::sqlite::slow_migration(3));
    browser.click("Retry").await;
    for state in ONBOARDING_STATES {
        browser.wait_for_text(".step.good", state).await;
    }
    browser.wait_for_text(".title .badge", "Active").await;
    let page = browser.client.current_url().await.unwrap();

    browser.open(&format!("http://127.0.0.1:{}/", site.port)).await;
    browser.click("in the inbox").await;
    browser.click("/invitation?token=").await;
    browser.fill("password", PASSWORD).await;
    browser.click("Accept invitation").await;
    browser.click("Open the application").await;
    browser.click("Sign in as someone else").await;
    browser.fill("email", "ann@acme.test").await;
    browser.fill("password", PASSWORD).await;
    browser.click("Sign in").await;
    let id = page.path().rsplit('/').next().unwrap();
    for (claim, value) in [("tenant_id", id), ("tenant_tier", "premium"), ("roles", "tenant_admin")]
    {
        browser.wait_for_text(&format!("#access-token [data-claim={claim}]"), value).await;
    }
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn signing_in_returns_to_an_application_on_another_origin() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let callback = format!("http://app.test:{}/callback", listener.local_addr().unwrap().port());
    tokio::spawn(axum::serve(listener, Router::new().fallback(async || "back home")).into_future());
    let site = Site::new().await.set("clients.app.redirect_uris", &format!("[{callback:?}]"));
    let server = TestServer::start_on(site).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let application = server.relying_party().await;
    let pending = application.begin(&[("redirect_uri", &callback)]);

    let browser = Chromium::start(&server.site).await;
    browser.open(&pending.url).await;
    browser.fill("email", &acme.admin).await;
    browser.fill("password", PASSWORD).await;
    browser.click("Sign in").await;
    browser.wait_for_text("body", "back home").await;
    let tokens = application.finish(pending, &browser.client.current_url().await.unwrap()).await;
    assert_eq!(tokens.access()["tenant_id"], acme.id);
    browser.close().await;
}
