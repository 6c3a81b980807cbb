//! Self-service sign-up, without scripts.

use super::*;

const ANN: &str = "ann@acme.test";

async fn apply(server: &TestServer, more: &[(&str, &str)]) -> Browser {
    let usual = [("organization", "Acme"), ("name", "Ann"), ("email", ANN)];
    let usual = usual.into_iter().filter(|(name, _)| more.iter().all(|(own, _)| own != name));
    let mut ann = Browser::new();
    ann.open(&format!("{}/signup", server.url)).await;
    ann.submit(&usual.chain(more.iter().copied()).collect::<Vec<_>>()).await;
    ann
}

async fn link(server: &TestServer, more: &[(&str, &str)]) -> String {
    apply(server, more).await.expect(200, "Check your mail");
    server.site.inbox().take(ANN).await.link()
}

async fn confirm(link: &str) -> Browser {
    let mut ann = Browser::new();
    ann.open(link).await.submit(&[("password", PASSWORD)]).await;
    ann
}

#[tokio::test]
async fn nothing_exists_before_the_confirmation_and_after_it_the_founder_is_signed_in() {
    let server = TestServer::start_on(site().await).await;
    let mut form = Browser::new();
    form.open(&format!("{}/login", server.url)).await.follow("Create a workspace").await;
    assert_eq!(form.texts(".choice strong"), ["Basic", "Another"]);
    assert_eq!(form.texts(".choice:has([checked]) strong"), ["Basic"]);

    for (tier, slug) in [("basic", "one"), ("another", "two")] {
        let (before, link) = (
            server.count_rows("accounts").await,
            link(&server, &[("tier", tier), ("slug", slug)]).await,
        );
        let mut ann = Browser::new();
        ann.open(&link).await.submit(&[("password", "short")]).await.expect(422, "at least 8");
        assert_eq!(server.count_rows("accounts").await, before);
        assert!(!field_values(&server.get_ok("/tenants").await, "slug").contains(&slug));

        ann.submit(&[("password", PASSWORD)]).await;
        let home = format!("http://{slug}.app.test/");
        assert_eq!(server.site.inbox().take(ANN).await.link(), home);
        assert_eq!(ann.open(&link).await.url.as_str(), home);
        let app = server.relying_party().await;
        let pending = app.begin(&[("tenant", slug)]);
        let returned = ann.open(&pending.url).await.url.clone();
        let claims = app.finish(pending, &returned).await.access();
        assert_eq!(
            (text(&claims["tenant_tier"]), &claims["roles"]),
            (tier, &json!(["tenant_admin"]))
        );

        let mut stranger = Browser::new();
        stranger.open(&link).await.open(&format!("{}/portal/{slug}", server.url)).await;
        stranger.expect(200, "Sign in");
    }
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 0, "a founder needs no invitation");
}

#[tokio::test]
async fn an_existing_account_shows_only_behind_the_link_and_must_sign_in() {
    let server = TestServer::start_on(site().await).await;
    let old = server.tenant_with_admin("Old", "basic").await;
    let mut seen = Vec::new();
    for email in [old.admin.as_str(), "new@new.test"] {
        let page = apply(&server, &[("email", email)]).await.text().replace(email, "");
        let message = server.site.inbox().take(email).await;
        seen.push((
            (page, message.subject.clone(), message.text.replace(&message.link(), "")),
            message.link(),
        ));
    }
    assert_eq!(seen[0].0, seen[1].0);

    let mut admin = Browser::new();
    admin.open(&seen[0].1).await.expect(200, "You have an account");
    admin.submit(&[("password", "some other password")]).await.expect(422, "");
    assert_eq!(server.count_rows("tenants").await, 1);
    admin.submit(&[("password", PASSWORD)]).await;
    server.site.inbox().take(&old.admin).await;
    let app = server.relying_party().await;
    let sub =
        async |slug| app.sign_in(&old.admin, &[("tenant", slug)]).await.access()["sub"].take();
    assert_eq!(sub("acme").await, sub("old").await);
}

#[tokio::test]
async fn double_clicks_and_second_tries_give_one_tenant() {
    let server = TestServer::start_on(site().await).await;
    let mut form = Browser::new();
    form.open(&format!("{}/signup", server.url)).await;
    let (fields, mut twin) =
        ([("organization", "Acme"), ("name", "Ann"), ("email", ANN)], form.clone());
    tokio::join!(form.submit(&fields), twin.submit(&fields));
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 1);
    let (first, second) = (
        server.site.inbox().take(ANN).await.link(),
        link(&server, &[("organization", "ACME")]).await,
    );

    let (mut one, mut two) = (Browser::new(), Browser::new());
    one.open(&first).await;
    two.open(&second).await;
    let password = [("password", PASSWORD)];
    tokio::join!(one.submit(&password), two.submit(&password));
    server.site.inbox().take(ANN).await;
    assert_eq!(
        (server.count_rows("tenants").await, server.count_rows("billing_accounts").await),
        (1, 1)
    );
    for browser in [&mut one, &mut two] {
        browser.open(&format!("{}/portal/acme", server.url)).await.expect(200, "Invite a user");
    }
}

#[tokio::test]
async fn bad_input_is_named_and_a_lost_subdomain_is_asked_for_again() {
    let server = TestServer::start_on(site().await).await;
    let wrong = [("organization", " "), ("email", "ann"), ("slug", "a b")];
    let mut ann = apply(&server, &wrong).await;
    assert_eq!(
        (ann.status, ann.texts(".error").len(), ann.field("name").as_str()),
        (422, 3, "Ann")
    );
    apply(&server, &[("tier", "premium")]).await.expect(422, "not on offer");

    let link = link(&server, &[("slug", "shop")]).await;
    let check = async || {
        ApiResponse::fetch(http().get(format!("{}/signup/subdomain?slug=Shop", server.url))).await
    };
    assert_eq!(check().await.expect(200)["available"], true);
    ann.open(&link).await;
    server.onboard("Shop", "basic").await;
    assert_eq!(check().await.expect(200)["available"], false);
    ann.submit(&[("password", PASSWORD)]).await.expect(409, "This is taken");
    ann.submit(&[("password", PASSWORD), ("slug", "store")]).await;
    assert_eq!(server.site.inbox().take(ANN).await.link(), "http://store.app.test/");

    let stale = self::link(&server, &[("organization", "Late")]).await;
    server.advance_clock(TimeDelta::hours(25));
    ann.open(&stale).await.expect(410, "expired");
    ann.open(&link[..link.len() - 3]).await.expect(410, "expired");
}

#[tokio::test]
async fn an_address_gets_five_mails_and_a_client_is_slowed_down() {
    let site =
        site().await.set("rate_limits.enabled", "true").set("rate_limits.forms_per_minute", "7");
    let server = TestServer::start_on(site).await;
    for _ in 0..7 {
        apply(&server, &[]).await.expect(200, "Check your mail");
    }
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 5);
    eventually("a refusal", async || (apply(&server, &[]).await.status == 429).then_some(())).await;
}

#[tokio::test]
async fn a_failure_is_kind_to_the_customer_and_plain_to_the_admin() {
    let server = TestServer::start_on(site().await).await;
    server.site.write("orders/0002_broken.sql", "nonsense");
    let link = link(&server, &[("tier", "another")]).await;
    let mut ann = confirm(&link).await;
    server.wait_for_jobs().await;
    assert!(!ann.open(&link).await.expect(200, "on our side").html.contains("0002_broken"));

    let mut admin = server.sign_in_to_console().await;
    admin.open("/console").await.expect(200, "0002_broken.sql").follow("Open to retry").await;
    admin.press("Roll back", &[]).await;
    server.wait_for_jobs().await;
    ann.open(&link).await.expect(200, "We are sorry");
    assert_contains(server.site.inbox().take(ANN).await.text, "We are sorry");
    assert_eq!(server.tables_containing(ANN).await, [""; 0]);

    server.site.write("orders/0002_broken.sql", "");
    confirm(&self::link(&server, &[("tier", "another")]).await).await;
    assert_contains(server.site.inbox().take(ANN).await.subject, "Acme is ready");
}

#[tokio::test]
async fn an_admin_can_approve_or_decline_each_and_switch_it_off() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    let mut admin = server.sign_in_to_console().await;
    let declined = link(&server, &[]).await;
    confirm(&declined).await.expect(200, "reviewing");
    admin.open("/console").await.follow("Review").await.expect(200, ANN);
    let mut late = admin.clone();
    admin.press("Decline", &[]).await.expect(200, "No sign-up waits");
    late.press("Approve", &[]).await.expect(409, "decided already");
    assert_contains(server.site.inbox().take(ANN).await.text, "We are sorry");
    server.wait_for_jobs().await;
    assert_eq!(
        (server.count_rows("tenants").await, server.tables_containing(ANN).await),
        (0, vec![])
    );
    Browser::new().open(&declined).await.expect(200, "We are sorry");

    confirm(&link(&server, &[("tier", "another")]).await).await;
    admin.open("/console/signups").await.press("Approve", &[]).await;
    server.site.inbox().take(ANN).await;
    server.relying_party().await.sign_in(ANN, &[("tenant", "acme")]).await;

    let pending = link(&server, &[("organization", "Late")]).await;
    let server = server.restart(async |site| site.set("signup.mode", "off")).await;
    admin.open("/signup").await.expect(404, "").open(&pending).await.expect(410, "");
    assert!(!admin.open(&format!("{}/login", server.url)).await.html.contains("/signup"));
}

#[tokio::test]
async fn a_used_link_never_sets_a_password_again() {
    let server = TestServer::start_on(site().await).await;
    let (link, mut later) = (link(&server, &[]).await, Browser::new());
    later.open(&link).await;
    confirm(&link).await;
    server.site.inbox().take(ANN).await;
    let acme =
        format!("/tenants/{}/users", field_values(&server.get_ok("/tenants").await, "id")[0]);
    let ann = field_values(&server.get_ok(&acme).await, "id")[0].to_owned();
    server.post(&acme, json!({"email": "bo@acme.test", "role": "tenant_admin"})).await.expect(201);
    server.accept_invitation("bo@acme.test").await;
    server.delete(&format!("{acme}/{ann}")).await.expect(204);

    let accounts = server.count_rows("accounts").await;
    later.clone().submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert_eq!(server.count_rows("accounts").await, accounts);
    server.post(&acme, json!({"email": ANN})).await.expect(201);
    later.submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert!(!later.cookies.contains_key("tenantry_sign_in"));
}

#[tokio::test]
async fn declining_a_duplicate_keeps_the_account_for_the_other() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    for name in ["One", "Two"] {
        confirm(&link(&server, &[("organization", name)]).await).await.expect(200, "reviewing");
    }
    let mut admin = server.sign_in_to_console().await;
    admin.follow("Sign-ups").await.press("Decline", &[]).await.press("Approve", &[]).await;
    server.wait_for_jobs().await;
    let tokens = server.relying_party().await.sign_in(ANN, &[]).await;
    assert_eq!(tokens.access()["tenant_slug"], "two");
}

#[tokio::test]
async fn another_tenant_cannot_take_a_founders_account_away() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    let other = server.tenant_with_admin("Other", "basic").await;
    confirm(&link(&server, &[]).await).await.expect(200, "reviewing");
    let invited = server.post(&other.route("/users"), json!({"email": ANN})).await.expect(201);
    server.delete(&other.route(&format!("/users/{}", text(&invited["id"])))).await.expect(204);

    server.sign_in_to_console().await.follow("Sign-ups").await.press("Approve", &[]).await;
    server.wait_for_jobs().await;
    assert_eq!(
        server.relying_party().await.sign_in(ANN, &[]).await.access()["tenant_slug"],
        "acme"
    );
    assert_eq!(server.count_rows("founders").await, 0);
}

#[tokio::test]
async fn a_second_sign_up_names_the_first_and_survives_a_forgotten_password() {
    let server = TestServer::start_on(site().await).await;
    confirm(&link(&server, &[("slug", "acme")]).await).await;
    server.site.inbox().take(ANN).await;
    apply(&server, &[("slug", "acme")]).await.expect(422, "If the workspace is yours, sign in");
    let mut ann = Browser::new();
    ann.open(&link(&server, &[("tier", "another")]).await).await.expect(200, "an account apart");

    ann.open(&link(&server, &[("organization", "Second")]).await).await;
    ann.expect(200, "You are already in: Acme").follow("Forgot").await;
    ann.submit(&[("email", ANN)]).await;
    let password = [("password", "a password I will remember")];
    ann.open(&server.site.inbox().take(ANN).await.link()).await.submit(&password).await;
    ann.expect(200, "Set up Second").submit(&password).await;
    assert_contains(server.site.inbox().take(ANN).await.subject, "Second is ready");
}
