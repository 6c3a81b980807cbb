//! Whole errands in Chromium.

use fantoccini::key::Key;

use super::*;
use crate::identity::federation::provider::Provider;
use crate::harness::chromium::Chromium;

async fn console(plane: &Plane) -> Chromium {
    let browser = Chromium::start(&plane.site).await;
    browser.open(plane.report.admin_invitation_url.as_ref().unwrap()).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.sees("h1", "Tenants").await;
    browser
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn a_customer_gets_from_sign_up_to_a_token_by_keyboard() {
    let site = Site::empty().await;
    let (_server, _) = site.dev(&[]).await;
    // Slow enough for the progress to be seen.
    site.write(".tenantry/orders/0002_slow.sql", crate::provisioning::sqlite_driver::slow_migration(3));
    let browser = Chromium::start(&site).await;
    browser.open(&format!("http://127.0.0.1:{}/signup", site.port)).await;
    let (tab, down) = (char::from(Key::Tab), char::from(Key::Down));
    browser.press(&format!("{tab}{down}{tab}Acme{tab}Ann{tab}ann@acme.test{tab}www")).await;
    browser.sees("#slug-note", "This is taken").await;
    browser.press("-shop").await;
    browser.sees("#slug-note", "www-shop is available").await;
    browser.press(&Key::Enter).await;
    browser.sees("h1", "Check your mail").await;

    browser
        .open(&inbox::Inbox(site.path(".tenantry/mail")).take("ann@acme.test").await.link())
        .await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.sees(".step.busy", "Setting up your resources").await;
    for (claim, value) in
        [("tenant_slug", "www-shop"), ("tenant_tier", "premium"), ("roles", "tenant_admin")]
    {
        browser.sees(&format!("#access-token [data-claim={claim}]"), value).await;
    }
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn an_admin_sees_the_plan_changes_the_tier_and_suspends_by_keyboard() {
    let plane = Plane::on(site().await).await;
    let (acme, browser) = (plane.onboard("Acme", "basic").await, console(&plane).await);
    browser.tab_to("Acme").await;
    browser.tab_to("Manage").await;
    browser.sees("h2", "Change tier").await;
    browser.choose("tier", "premium").await;
    browser.tab_to("Show the plan").await;
    browser.sees("#plan", "Moves from pool to silo").await;
    assert_eq!(plane.read(&acme.at("")).await["tier"], "basic");
    browser.tab_to("Change tier").await;
    browser.sees(".step.good", "OLD_RESOURCES_RETIRED").await;
    assert_eq!(plane.read(&acme.at("")).await["tier"], "premium");

    browser.click("Manage").await;
    browser.sees("h2", "Suspend").await;
    browser.tab_to("Suspend").await;
    browser.sees(":popover-open", "Shut all users of Acme out?").await;
    browser.press(&Key::Escape).await;
    assert_eq!(plane.read(&acme.at("")).await["status"], "active");
    browser.press(&Key::Enter).await;
    // The question opens on Cancel, which follows the button that confirms.
    browser.sees(":popover-open :focus", "Cancel").await;
    browser
        .command(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keyboard",
        "actions": [{"type": "keyDown", "value": char::from(Key::Shift)}]}]}),
        )
        .await;
    browser.press(&format!("{}{}", char::from(Key::Tab), char::from(Key::Shift))).await;
    browser.press(&Key::Enter).await;
    browser.sees(".title .badge", "Suspended").await;
    browser.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn a_tenants_admin_sets_up_single_sign_on_and_requires_it() {
    let (plane, provider) = (Plane::on(site().await).await, Provider::start().await);
    let acme = plane.tenant_with_admin("Acme", "another").await;
    provider.says(json!({"sub": "7", "email": "bo@acme.test", "email_verified": true}));
    let browser = Chromium::start(&plane.site).await;
    browser.open(&format!("{}/portal/acme/sso", plane.url)).await;
    browser.fill("email", &acme.admin).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
    browser.sees("h1", "Single sign-on").await;
    browser.fill("name", "corp\n").await;
    browser.sees("#redirect-uri", &format!("/sso/{}/corp/callback", acme.id)).await;
    browser.fill("issuer", &provider.issuer()).await;
    browser.fill("client_id", "us").await;
    browser.fill("client_secret", "wrong\n").await;
    browser.click("Run a test").await;
    browser.sees(".notice.bad", "").await;
    browser.click("Back to the connection").await;
    browser.click("Show the settings").await;
    browser
        .fill("client_secret", &format!("{}\n", text(&provider.connection()["client_secret"])))
        .await;
    browser.sees(".notice.good", "Saved").await;
    browser.click("Run a test").await;
    browser.sees("td", "bo@acme.test").await;
    browser.click("Back to the connection").await;
    browser.sees(".badge", "Working").await;
    browser.click("Sign-in policy").await;
    browser.click("Require single sign-on").await;
    browser.click("Save").await;
    browser.sees(".notice.good", "Saved").await;
    browser.close().await;

    let (app, mut bo) = (plane.application().await, Visitor::new());
    let pending = app.begin(&[("tenant", "acme"), ("connection", "corp")]);
    let returned = bo.open(&pending.url).await.url.clone();
    assert_eq!(app.finish(pending, &returned).await.access()["tenant_id"], acme.id);
    assert_eq!(plane.read(&acme.at("/auth-policy")).await["sso_enforced"], true);
}
