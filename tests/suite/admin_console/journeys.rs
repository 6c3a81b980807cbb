//! Tasks that span several pages, done from start to end in Chromium.

use fantoccini::key::Key;

use super::*;
use crate::harness::chromium::Chromium;
use crate::identity::federation::provider::FakeProvider;

async fn open_console(server: &TestServer) -> Chromium {
    let browser = Chromium::start(&server.site).await;
    browser.open(server.report.admin_invitation_url.as_ref().unwrap()).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.wait_for_text("h1", "Tenants").await;
    browser
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn a_customer_gets_from_sign_up_to_a_token_by_keyboard() {
    let site = Site::empty().await;
    let (_server, _) = site.dev(&[]).await;
    // This migration makes the onboarding slow enough for the progress page to appear.
    site.write(".tenantry/orders/0002_slow.sql", crate::harness::sqlite::slow_migration(3));
    let browser = Chromium::start(&site).await;
    browser.open(&format!("http://127.0.0.1:{}/signup", site.port)).await;

    // The customer chooses the second plan, fills in the form, and tries a reserved subdomain.
    let tab = char::from(Key::Tab);
    let down = char::from(Key::Down);
    browser.press(&format!("{tab}{down}{tab}Acme{tab}Ann{tab}ann@acme.test{tab}www")).await;
    browser.wait_for_text("#slug-note", "This is taken").await;
    browser.press("-shop").await;
    browser.wait_for_text("#slug-note", "www-shop is available").await;
    browser.press(&Key::Enter).await;
    browser.wait_for_text("h1", "Check your mail").await;

    let inbox = inbox::Inbox(site.path(".tenantry/mail"));
    browser.open(&inbox.take("ann@acme.test").await.link()).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.wait_for_text(".step.busy", "Setting up your resources").await;
    for (claim, value) in
        [("tenant_slug", "www-shop"), ("tenant_tier", "premium"), ("roles", "tenant_admin")]
    {
        browser.wait_for_text(&format!("#access-token [data-claim={claim}]"), value).await;
    }
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn an_admin_sees_the_plan_changes_the_tier_and_suspends_by_keyboard() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.onboard("Acme", "basic").await;
    let browser = open_console(&server).await;
    browser.tab_to("Acme").await;
    browser.tab_to("Manage").await;
    browser.wait_for_text("h2", "Change tier").await;
    browser.choose("tier", "premium").await;
    browser.tab_to("Show the plan").await;
    browser.wait_for_text("#plan", "Moves from pool to silo").await;
    assert_eq!(server.get_ok(&acme.route("")).await["tier"], "basic");
    browser.tab_to("Change tier").await;
    browser.wait_for_text(".step.good", "OLD_RESOURCES_RETIRED").await;
    assert_eq!(server.get_ok(&acme.route("")).await["tier"], "premium");

    // Suspending asks for confirmation, and Escape cancels it.
    browser.click("Manage").await;
    browser.wait_for_text("h2", "Suspend").await;
    browser.tab_to("Suspend").await;
    browser.wait_for_text(":popover-open", "Shut all users of Acme out?").await;
    browser.press(&Key::Escape).await;
    assert_eq!(server.get_ok(&acme.route("")).await["status"], "active");
    browser.press(&Key::Enter).await;
    // The dialog opens with the focus on Cancel. Shift+Tab reaches the button that confirms.
    browser.wait_for_text(":popover-open :focus", "Cancel").await;
    let hold_shift = json!({"type": "keyDown", "value": char::from(Key::Shift)});
    let keyboard = json!({"type": "key", "id": "keyboard", "actions": [hold_shift]});
    browser.command("/actions", json!({"actions": [keyboard]})).await;
    browser.press(&format!("{}{}", char::from(Key::Tab), char::from(Key::Shift))).await;
    browser.press(&Key::Enter).await;
    browser.wait_for_text(".title .badge", "Suspended").await;
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn a_tenants_admin_sets_up_single_sign_on_and_requires_it() {
    let server = TestServer::start_on(site().await).await;
    let provider = FakeProvider::start().await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    provider.set_claims(json!({"sub": "7", "email": "bo@acme.test", "email_verified": true}));
    let browser = Chromium::start(&server.site).await;
    browser.open(&format!("{}/portal/acme/sso", server.url)).await;
    browser.fill("email", &acme.admin).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.wait_for_text("h1", "Single sign-on").await;

    // The first test of the connection fails, because the secret is wrong.
    browser.fill("name", "corp\n").await;
    browser.wait_for_text("#redirect-uri", &format!("/sso/{}/corp/callback", acme.id)).await;
    browser.fill("issuer", &provider.issuer()).await;
    browser.fill("client_id", "us").await;
    browser.fill("client_secret", "wrong\n").await;
    browser.click("Run a test").await;
    browser.wait_for_text(".notice.bad", "").await;

    // With the right secret it passes.
    browser.click("Back to the connection").await;
    browser.click("Show the settings").await;
    browser
        .fill("client_secret", &format!("{}\n", text(&provider.connection()["client_secret"])))
        .await;
    browser.wait_for_text(".notice.good", "Saved").await;
    browser.click("Run a test").await;
    browser.wait_for_text("td", "bo@acme.test").await;
    browser.click("Back to the connection").await;
    browser.wait_for_text(".badge", "Working").await;

    browser.click("Sign-in policy").await;
    browser.click("Require single sign-on").await;
    browser.click("Save").await;
    browser.wait_for_text(".notice.good", "Saved").await;
    browser.close().await;

    // A user of the tenant can now sign in through the provider.
    let app = server.relying_party().await;
    let mut bo = Browser::new();
    let pending = app.begin(&[("tenant", "acme"), ("connection", "corp")]);
    let returned = bo.open(&pending.url).await.url.clone();
    assert_eq!(app.finish(pending, &returned).await.access()["tenant_id"], acme.id);
    assert_eq!(server.get_ok(&acme.route("/auth-policy")).await["sso_enforced"], true);
}
