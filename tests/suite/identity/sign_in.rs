//! The sign-in pages, and how the tenant is found.

use crate::harness::*;

#[tokio::test]
async fn an_address_signs_in_however_it_is_typed_and_failures_look_alike() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let application = plane.application().await;
    application.sign_in(&format!(" {} ", acme.admin.to_uppercase()), &[]).await;

    let mut visitor = Visitor::new();
    visitor.open(&application.begin(&[]).url).await;
    let wrong = visitor.submit(&[("email", &acme.admin), ("password", "wrong")]).await.text();
    assert_has(&wrong, "not correct");
    for email in ["nobody@x.test", "no address", ""] {
        assert_eq!(visitor.sign_in(email).await.expect(422, "").text(), wrong);
    }
    assert_eq!(each(&plane.read("/events?type=sign_in.failed").await, "id").len(), 4);
}

#[tokio::test]
async fn a_member_of_two_tenants_picks_one_after_signing_in() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let other = plane.onboard("Other", "basic").await;
    plane.onboard("Stranger", "basic").await;
    plane.add_user(&other, &acme.admin, "tenant_user").await;
    let (application, mut visitor) = (plane.application().await, Visitor::new());

    let pending = application.begin(&[]);
    visitor.open(&pending.url).await.sign_in(&acme.admin).await;
    assert_eq!(visitor.all(".choice strong"), ["Acme", "Other"]);
    visitor.clone().press("Other", &[("workspace", "stranger")]).await.expect(403, "not a member");
    let in_other =
        application.finish(pending, &visitor.press("Other", &[]).await.url).await.access();
    assert_eq!(
        (text(&in_other["tenant_id"]), &in_other["roles"]),
        (&*other.id, &json!(["tenant_user"]))
    );

    let pending = application.begin(&[("tenant", &acme.id)]);
    let url = visitor.open(&pending.url).await.url.clone();
    let in_acme = application.finish(pending, &url).await.access();
    assert_eq!((text(&in_acme["tenant_id"]), &in_acme["sub"]), (&*acme.id, &in_other["sub"]));
}

#[tokio::test]
async fn a_token_never_goes_to_another_tenants_host() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    plane.onboard("Other", "basic").await;
    let (application, mut visitor) = (plane.application().await, Visitor::new());
    let at = |slug: &str| format!("http://{slug}.app.test/callback");

    let tokens = application.sign_in(&acme.admin, &[("redirect_uri", &at("acme"))]).await;
    assert_eq!(tokens.access()["tenant_id"], acme.id);
    visitor.open(&application.begin(&[("redirect_uri", &at("other"))]).url).await;
    let form = [("email", &*acme.admin), ("password", PASSWORD), ("workspace", "acme")];
    visitor.expect(200, "Sign in to Other").submit(&form).await.expect(403, "not a member");
    visitor
        .open(&application.begin(&[("redirect_uri", &at("other")), ("tenant", "acme")]).url)
        .await;
    assert_eq!(visitor.parameter("error").unwrap(), "invalid_request");
    visitor.open(&application.begin(&[("redirect_uri", &at("nobody"))]).url).await.expect(400, "");
}

#[tokio::test]
async fn one_address_in_two_directories_is_two_accounts() {
    let plane = Plane::start().await;
    let (one, two) = (plane.onboard("One", "premium").await, plane.onboard("Two", "premium").await);
    for tenant in [&one, &two] {
        plane.add_user(tenant, "bob@x.test", "tenant_user").await;
    }
    let (application, mut visitor) = (plane.application().await, Visitor::new());
    let pending = application.begin(&[]);
    visitor.open(&pending.url).await.sign_in("bob@x.test").await.expect(422, "specific workspace");
    visitor.submit(&[("password", PASSWORD), ("workspace", "Two")]).await;
    let in_two = application.finish(pending, &visitor.url).await.access();
    assert_eq!(in_two["tenant_id"], two.id);

    let pending = application.begin(&[("tenant", "one")]);
    visitor.open(&pending.url).await.expect(200, "Sign in to One").sign_in("bob@x.test").await;
    assert_ne!(application.finish(pending, &visitor.url).await.access()["sub"], in_two["sub"]);
}

#[tokio::test]
async fn system_admins_and_tenant_users_share_nothing() {
    let plane = Plane::start().await;
    let mut admin = plane.console().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let authorize = plane.application().await.begin(&[]).url;
    admin.cookies.insert("tenantry_sign_in".into(), admin.cookies["tenantry_console"].clone());
    admin
        .open(&authorize)
        .await
        .expect(200, "Sign in")
        .sign_in(ADMIN)
        .await
        .expect(422, "not correct");

    let mut user = Visitor::new();
    user.open(&format!("{}/login", plane.url)).await.sign_in(&acme.admin).await;
    user.expect(200, "You are signed in");
    user.cookies.insert("tenantry_console".into(), user.cookies["tenantry_sign_in"].clone());
    user.open("/console/tenants").await.expect(200, "Sign in to the console");
    user.sign_in(&acme.admin).await.expect(422, "not correct");
}

#[tokio::test]
async fn a_sign_in_ends_with_signing_out_or_after_twelve_hours() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let mut visitor = Visitor::new();
    visitor.open(&format!("{}/login", plane.url)).await.sign_in(&acme.admin).await;
    let mut copy = visitor.clone();
    visitor.press("Sign out", &[]).await;
    copy.open("/login").await.expect(200, "Password");

    visitor.sign_in(&acme.admin).await.expect(200, "You are signed in");
    plane.advance(TimeDelta::hours(13));
    visitor.open("/login").await.expect(200, "Password");
}

#[tokio::test]
async fn a_form_from_elsewhere_is_refused() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let mut visitor = Visitor::new();
    visitor.open(&format!("{}/login", plane.url)).await;
    let form = [("email", &*acme.admin), ("password", PASSWORD), ("csrf", "")];
    visitor.clone().submit(&form).await.expect(403, "form has expired");
    visitor.extra.push(("sec-fetch-site", "same-site".into()));
    visitor.sign_in(&acme.admin).await.expect(403, "form has expired");
}

#[tokio::test]
async fn pages_follow_the_browsers_or_the_applications_language() {
    let plane = Plane::start().await;
    let (application, mut visitor) = (plane.application().await, Visitor::new());
    visitor
        .open(&application.begin(&[("ui_locales", "fr es")]).url)
        .await
        .expect(200, "Inicia sesión");
    visitor.sign_in("nadie@x.test").await.expect(422, "no son correctos");
    visitor.extra.push(("accept-language", "es-AR,en;q=0.5".into()));
    visitor.open("/nothing").await.expect(404, "Página no encontrada");
}

#[tokio::test]
async fn links_and_cookies_follow_the_public_url_behind_a_proxy() {
    let site = Site::new().await;
    let backend = format!("{}/auth", site.url());
    let plane = Plane::on(site.set("server.public_url", "https://example.test/auth")).await;
    let discovery =
        Reply::of(http().get(format!("{backend}/.well-known/openid-configuration"))).await;
    assert_eq!(discovery.expect(200)["token_endpoint"], format!("{}/oauth/token", plane.url));
    let reply = Reply::of(http().get(format!("{backend}/console/tenants"))).await;
    assert_has(
        reply.headers["location"].to_str().unwrap(),
        "https://example.test/auth/console/login",
    );
    let cookie = reply.headers["set-cookie"].to_str().unwrap();
    for part in ["__Secure-", "; Secure", "HttpOnly", "Path=/auth"] {
        assert_has(cookie, part);
    }
}
