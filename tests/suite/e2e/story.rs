//! The product's main path: from bootstrap to a token that names the tenant.

use openidconnect::AccessToken;
use openidconnect::core::CoreUserInfoClaims;

use crate::harness::inbox::Inbox;
use crate::harness::process::ServerProcess;
use crate::harness::*;

async fn onboard_and_sign_in(server: &TestServer, inbox: Inbox) {
    // The operator creates a tenant in the console, and watches its onboarding finish.
    let mut console = server.sign_in_to_console().await;
    console.follow("New tenant").await;
    let form = [("name", "Acme"), ("tier", "premium"), ("admin_email", "Ann@Acme.test")];
    console.submit(&[&form[..], &[("admin_name", "Ann")]].concat()).await.expect(200, "Acme");
    let page = console.url.to_string();
    let id = page.rsplit('/').next().unwrap();
    wait_until("the console to show five finished steps", async || {
        console.open(&page).await.texts(".step.good code") == ONBOARDING_STATES
    })
    .await;

    // The tenant's admin accepts the emailed invitation.
    let mut ann = Browser::new();
    ann.open(&inbox.take("ann@acme.test").await.link()).await.expect(200, "Join Acme");
    ann.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Acme");

    // She signs in to the application, and every token names her tenant.
    let application = server.relying_party().await;
    let tokens = application.sign_in("ann@acme.test", &[]).await;
    let userinfo = application.userinfo(&tokens.access_token).await.expect(200);
    let refreshed = application.refresh(&tokens).await;
    for claims in [tokens.access(), tokens.id(), userinfo, refreshed.access(), refreshed.id()] {
        assert_eq!(claims["sub"], tokens.id()["sub"]);
        assert_eq!(claims["tenant_id"], id);
        assert_eq!(claims["tenant_slug"], "acme");
        assert_eq!(claims["tenant_tier"], "premium");
        assert_eq!(claims["roles"], json!(["tenant_admin"]));
        assert_eq!(claims["groups"], json!([]));
        assert_eq!(claims["preferred_username"], "ann@acme.test");
        assert_eq!(claims["email_verified"], true);
        assert_eq!(claims["name"], "Ann");
    }

    let request = application.client.user_info(AccessToken::new(refreshed.access_token), None);
    let checked: CoreUserInfoClaims =
        request.unwrap().request_async(&relying_party::transport).await.unwrap();
    assert_eq!(checked.email().unwrap().as_str(), "ann@acme.test");
}

#[tokio::test]
async fn a_new_tenants_admin_gets_a_token_that_names_the_tenant() {
    let server = TestServer::start().await;
    onboard_and_sign_in(&server, server.site.inbox()).await;
}

#[tokio::test]
async fn onboarding_and_sign_in_work_under_a_path_prefix() {
    let site = Site::new().await;
    let url = format!("{}/id/auth/", site.url());
    let server = TestServer::start_on(site.set("server.public_url", &url)).await;
    assert_eq!(format!("{}/", server.report.issuer), url);
    onboard_and_sign_in(&server, server.site.inbox()).await;
}

#[tokio::test]
#[ignore = "needs aiosmtpd; run tests/full"]
async fn onboarding_and_sign_in_work_with_a_real_smtp_server() {
    let site = Site::new().await;
    let port = site::free_port();
    let _smtp = ServerProcess::peer("smtp", port, &site.path("smtp"), &[]).await;
    let server =
        TestServer::start_on(site.set("mail.smtp_url", &format!("smtp://127.0.0.1:{port}"))).await;
    onboard_and_sign_in(&server, Inbox(server.site.path("smtp/Maildir/new"))).await;
    assert!(!server.site.path("data/mail").exists());
}
