//! Tests of passkeys, with Chromium's virtual authenticator.

use foundation::db::{Json, Read};

use super::*;
use crate::harness::chromium::Chromium;

async fn sign_in_with_password(browser: &Chromium, email: &str) {
    browser.fill("email", email).await;
    browser.fill("password", &format!("{PASSWORD}\n")).await;
}

#[tokio::test]
#[ignore = "needs Chromium; run tests/full"]
async fn a_passkey_works_as_a_second_factor_or_alone_even_after_it_is_synced() {
    let site = site().await;
    let url = format!("http://localhost:{}", site.port);
    let server = TestServer::start_on(site.set("server.public_url", &url)).await;
    let acme = server.tenant_with_admin("Acme", "strict").await;
    let browser = Chromium::start(&server.site).await;
    let options = json!({
        "protocol": "ctap2", "transport": "internal", "hasResidentKey": true,
        "hasUserVerification": true, "isUserVerified": true,
    });
    let device = browser.command("/webauthn/authenticator", options).await;
    let last_methods = async || {
        server.get_ok("/events?type=sign_in.succeeded").await["items"][0]["data"]["methods"].clone()
    };

    browser.open(&format!("{url}/login?workspace=acme&next=/account")).await;
    sign_in_with_password(&browser, &acme.admin).await;
    browser.click("Add a passkey").await;
    browser.wait_for_text("h1", "recovery codes").await;
    browser.click("Continue").await;
    browser.wait_for_text("li", "Passkey").await;

    browser.click("Sign out").await;
    sign_in_with_password(&browser, &acme.admin).await;
    browser.wait_for_text("h1", "Confirm that it is you").await;
    browser.click("Use a passkey").await;
    browser.wait_for_text("h1", "You are signed in").await;
    assert_eq!(last_methods().await, json!(["pwd", "swk", "mfa"]));

    // The user turns on cloud sync, which changes the passkey's backup flags.
    let route = format!("/webauthn/authenticator/{}", text(&device));
    let stored = "SELECT credential FROM passkeys";
    let credential = async || {
        let (Json(credential),): (Json<Value>,) = server.db().one(stored, &[]).await.unwrap();
        credential
    };
    assert_eq!(credential().await["backup_eligible"], false);

    let synced = json!({"backupEligibility": true, "backupState": true});
    let id = browser.query(&format!("{route}/credentials")).await[0]["credentialId"].take();
    browser.command(&format!("{route}/credentials/{}/props", text(&id)), synced).await;
    browser.click("Sign out").await;
    browser.click("Use a passkey").await;
    browser.wait_for_text("h1", "You are signed in").await;
    assert_eq!(last_methods().await, json!(["swk", "mfa"]));
    assert_eq!(credential().await["backup_state"], true);

    // A tenant user's passkey does not open the console.
    browser.open(&format!("{url}/console/login")).await;
    browser.click("Use a passkey").await;
    browser.wait_for_text("main", "not good here").await;
    browser.close().await;
}
