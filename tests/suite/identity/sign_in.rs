//! Tests of the sign-in pages, and of how they find the user's tenant.

use crate::harness::*;

#[tokio::test]
async fn the_email_ignores_case_and_spaces_and_all_failures_look_the_same() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let application = server.relying_party().await;
    application.sign_in(&format!(" {} ", acme.admin.to_uppercase()), &[]).await;

    let mut browser = Browser::new();
    browser.open(&application.begin(&[]).url).await;
    let wrong = browser.submit(&[("email", &acme.admin), ("password", "wrong")]).await.text();
    assert_contains(&wrong, "not correct");

    for email in ["nobody@x.test", "no address", ""] {
        assert_eq!(browser.sign_in(email).await.expect(422, "").text(), wrong);
    }
    assert_eq!(field_values(&server.get_ok("/events?type=sign_in.failed").await, "id").len(), 4);
}

#[tokio::test]
async fn a_member_of_two_tenants_picks_one_after_signing_in() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    server.onboard("Stranger", "basic").await;
    server.add_user(&other, &acme.admin, "tenant_user").await;
    let application = server.relying_party().await;
    let mut browser = Browser::new();

    let pending = application.begin(&[]);
    browser.open(&pending.url).await.sign_in(&acme.admin).await;
    assert_eq!(browser.texts(".choice strong"), ["Acme", "Other"]);
    browser.clone().press("Other", &[("workspace", "stranger")]).await.expect(403, "not a member");

    let in_other =
        application.finish(pending, &browser.press("Other", &[]).await.url).await.access();
    assert_eq!(in_other["tenant_id"], other.id);
    assert_eq!(in_other["roles"], json!(["tenant_user"]));

    let pending = application.begin(&[("tenant", &acme.id)]);
    let url = browser.open(&pending.url).await.url.clone();
    let in_acme = application.finish(pending, &url).await.access();
    assert_eq!(in_acme["tenant_id"], acme.id);
    assert_eq!(in_acme["sub"], in_other["sub"]);
}

#[tokio::test]
async fn a_token_never_goes_to_another_tenants_host() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    server.onboard("Other", "basic").await;
    let application = server.relying_party().await;
    let mut browser = Browser::new();
    let callback_of = |slug: &str| format!("http://{slug}.app.test/callback");

    let tokens = application.sign_in(&acme.admin, &[("redirect_uri", &callback_of("acme"))]).await;
    assert_eq!(tokens.access()["tenant_id"], acme.id);
    browser.open(&application.begin(&[("redirect_uri", &callback_of("other"))]).url).await;
    let form = [("email", &*acme.admin), ("password", PASSWORD), ("workspace", "acme")];
    browser.expect(200, "Sign in to Other").submit(&form).await.expect(403, "not a member");

    browser
        .open(
            &application.begin(&[("redirect_uri", &callback_of("other")), ("tenant", "acme")]).url,
        )
        .await;
    assert_eq!(browser.query_param("error").unwrap(), "invalid_request");
    browser
        .open(&application.begin(&[("redirect_uri", &callback_of("nobody"))]).url)
        .await
        .expect(400, "");
}

#[tokio::test]
async fn the_same_email_in_two_directories_is_two_accounts() {
    let server = TestServer::start().await;
    let one = server.onboard("One", "premium").await;
    let two = server.onboard("Two", "premium").await;
    for tenant in [&one, &two] {
        server.add_user(tenant, "bob@x.test", "tenant_user").await;
    }
    let application = server.relying_party().await;
    let mut browser = Browser::new();
    let pending = application.begin(&[]);
    browser.open(&pending.url).await.sign_in("bob@x.test").await.expect(422, "specific workspace");

    browser.submit(&[("password", PASSWORD), ("workspace", "Two")]).await;
    let in_two = application.finish(pending, &browser.url).await.access();
    assert_eq!(in_two["tenant_id"], two.id);

    let pending = application.begin(&[("tenant", "one")]);
    browser.open(&pending.url).await.expect(200, "Sign in to One").sign_in("bob@x.test").await;
    assert_ne!(application.finish(pending, &browser.url).await.access()["sub"], in_two["sub"]);
}

#[tokio::test]
async fn system_admins_and_tenant_users_cannot_use_each_others_sessions_or_passwords() {
    let server = TestServer::start().await;
    let mut admin = server.sign_in_to_console().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let authorize = server.relying_party().await.begin(&[]).url;
    admin.cookies.insert("tenantry_sign_in".into(), admin.cookies["tenantry_console"].clone());
    admin
        .open(&authorize)
        .await
        .expect(200, "Sign in")
        .sign_in(ADMIN)
        .await
        .expect(422, "not correct");

    let mut user = Browser::new();
    user.open(&format!("{}/login", server.url)).await.sign_in(&acme.admin).await;
    user.expect(200, "You are signed in");
    user.cookies.insert("tenantry_console".into(), user.cookies["tenantry_sign_in"].clone());
    user.open("/console/tenants").await.expect(200, "Sign in to the console");
    user.sign_in(&acme.admin).await.expect(422, "not correct");
}

#[tokio::test]
async fn a_session_ends_on_sign_out_or_after_twelve_hours() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut browser = Browser::new();
    browser.open(&format!("{}/login", server.url)).await.sign_in(&acme.admin).await;
    let mut copy = browser.clone();
    browser.press("Sign out", &[]).await;
    copy.open("/login").await.expect(200, "Password");

    browser.sign_in(&acme.admin).await.expect(200, "You are signed in");
    server.advance_clock(TimeDelta::hours(13));
    browser.open("/login").await.expect(200, "Password");
}

#[tokio::test]
async fn a_form_without_its_csrf_token_or_from_another_origin_is_rejected() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut browser = Browser::new();
    browser.open(&format!("{}/login", server.url)).await;
    let form = [("email", &*acme.admin), ("password", PASSWORD), ("csrf", "")];
    browser.clone().submit(&form).await.expect(403, "form has expired");
    browser.extra_headers.push(("sec-fetch-site", "same-site".into()));
    browser.sign_in(&acme.admin).await.expect(403, "form has expired");
}

#[tokio::test]
async fn pages_follow_the_browsers_or_the_applications_language() {
    let server = TestServer::start().await;
    let application = server.relying_party().await;
    let mut browser = Browser::new();
    browser
        .open(&application.begin(&[("ui_locales", "fr es")]).url)
        .await
        .expect(200, "Inicia sesión");
    browser.sign_in("nadie@x.test").await.expect(422, "no son correctos");
    browser.extra_headers.push(("accept-language", "es-AR,en;q=0.5".into()));
    browser.open("/nothing").await.expect(404, "Página no encontrada");
}

#[tokio::test]
async fn links_and_cookies_follow_the_public_url_behind_a_proxy() {
    let site = Site::new().await;
    let backend = format!("{}/auth", site.url());
    let server =
        TestServer::start_on(site.set("server.public_url", "https://example.test/auth")).await;
    let discovery =
        ApiResponse::fetch(http().get(format!("{backend}/.well-known/openid-configuration"))).await;
    assert_eq!(discovery.expect(200)["token_endpoint"], format!("{}/oauth/token", server.url));

    let response = ApiResponse::fetch(http().get(format!("{backend}/console/tenants"))).await;
    assert_contains(
        response.headers["location"].to_str().unwrap(),
        "https://example.test/auth/console/login",
    );

    let cookie = response.headers["set-cookie"].to_str().unwrap();
    for part in ["__Secure-", "; Secure", "HttpOnly", "Path=/auth"] {
        assert_contains(cookie, part);
    }
}
