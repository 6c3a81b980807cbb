//! Self-service sign-up, in a browser without JavaScript.
//!
//! The founder is the customer who signs up, and who becomes the tenant's first admin.

use super::*;

const ANN: &str = "ann@acme.test";

/// Submits the sign-up form as Ann of Acme. `overrides` replace or add fields.
async fn submit_form(server: &TestServer, overrides: &[(&str, &str)]) -> Browser {
    let mut fields = vec![("organization", "Acme"), ("name", "Ann"), ("email", ANN)];
    fields.retain(|(name, _)| overrides.iter().all(|(overridden, _)| overridden != name));
    fields.extend_from_slice(overrides);

    let mut ann = Browser::new();
    ann.open(&format!("{}/signup", server.url)).await;
    ann.submit(&fields).await;
    ann
}

/// Submits the form, and returns the confirmation link from the email.
async fn request_link(server: &TestServer, overrides: &[(&str, &str)]) -> String {
    submit_form(server, overrides).await.expect(200, "Check your mail");
    server.site.inbox().take(ANN).await.link()
}

/// Opens the link in a new browser, and enters [`PASSWORD`].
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
        let before = server.count_rows("accounts").await;
        let link = request_link(&server, &[("tier", tier), ("slug", slug)]).await;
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
        assert_eq!(text(&claims["tenant_tier"]), tier);
        assert_eq!(claims["roles"], json!(["tenant_admin"]));

        // The used link signs nobody else in.
        let mut stranger = Browser::new();
        stranger.open(&link).await.open(&format!("{}/portal/{slug}", server.url)).await;
        stranger.expect(200, "Sign in");
    }
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 0, "a founder needs no invitation");
}

#[tokio::test]
async fn an_existing_account_is_revealed_only_after_the_link_and_needs_its_password() {
    let server = TestServer::start_on(site().await).await;
    let old = server.tenant_with_admin("Old", "basic").await;

    // The page and the email are the same whether or not an account exists.
    let mut responses = Vec::new();
    let mut links = Vec::new();
    for recipient in [old.admin.as_str(), "new@new.test"] {
        let page =
            submit_form(&server, &[("email", recipient)]).await.text().replace(recipient, "");
        let email = server.site.inbox().take(recipient).await;
        let link = email.link();
        responses.push((page, email.subject, email.text.replace(&link, "")));
        links.push(link);
    }
    assert_eq!(responses[0], responses[1]);

    let mut admin = Browser::new();
    admin.open(&links[0]).await.expect(200, "You have an account");
    admin.submit(&[("password", "some other password")]).await.expect(422, "");
    assert_eq!(server.count_rows("tenants").await, 1);
    admin.submit(&[("password", PASSWORD)]).await;
    server.site.inbox().take(&old.admin).await;

    // Both tenants share the one account.
    let app = server.relying_party().await;
    let subject_in =
        async |slug| app.sign_in(&old.admin, &[("tenant", slug)]).await.access()["sub"].take();
    assert_eq!(subject_in("acme").await, subject_in("old").await);
}

#[tokio::test]
async fn double_clicks_and_repeated_forms_create_one_tenant() {
    let server = TestServer::start_on(site().await).await;
    let mut form = Browser::new();
    form.open(&format!("{}/signup", server.url)).await;
    let fields = [("organization", "Acme"), ("name", "Ann"), ("email", ANN)];
    let mut second_click = form.clone();
    tokio::join!(form.submit(&fields), second_click.submit(&fields));
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 1);

    // A second form with the same details gives a second link, and both are confirmed at once.
    let first = server.site.inbox().take(ANN).await.link();
    let second = request_link(&server, &[("organization", "ACME")]).await;

    let mut one = Browser::new();
    let mut two = Browser::new();
    one.open(&first).await;
    two.open(&second).await;
    let password = [("password", PASSWORD)];
    tokio::join!(one.submit(&password), two.submit(&password));
    server.site.inbox().take(ANN).await;
    assert_eq!(server.count_rows("tenants").await, 1);
    assert_eq!(server.count_rows("billing_accounts").await, 1);
    for browser in [&mut one, &mut two] {
        browser.open(&format!("{}/portal/acme", server.url)).await.expect(200, "Invite a user");
    }
}

#[tokio::test]
async fn invalid_fields_are_marked_and_a_subdomain_taken_meanwhile_is_asked_for_again() {
    let server = TestServer::start_on(site().await).await;
    let invalid = [("organization", " "), ("email", "ann"), ("slug", "a b")];
    let mut ann = submit_form(&server, &invalid).await;
    assert_eq!(ann.status, 422);
    assert_eq!(ann.texts(".error").len(), 3);
    assert_eq!(ann.field("name").as_str(), "Ann");
    submit_form(&server, &[("tier", "premium")]).await.expect(422, "not on offer");

    // Another tenant takes the subdomain between the form and its confirmation.
    let link = request_link(&server, &[("slug", "shop")]).await;
    let check_slug = async || {
        ApiResponse::fetch(http().get(format!("{}/signup/subdomain?slug=Shop", server.url))).await
    };
    assert_eq!(check_slug().await.expect(200)["available"], true);
    ann.open(&link).await;
    server.onboard("Shop", "basic").await;
    assert_eq!(check_slug().await.expect(200)["available"], false);
    ann.submit(&[("password", PASSWORD)]).await.expect(409, "This is taken");
    ann.submit(&[("password", PASSWORD), ("slug", "store")]).await;
    assert_eq!(server.site.inbox().take(ANN).await.link(), "http://store.app.test/");

    // An expired link and a truncated one both say that they have expired.
    let expired_link = request_link(&server, &[("organization", "Late")]).await;
    server.advance_clock(TimeDelta::hours(25));
    ann.open(&expired_link).await.expect(410, "expired");
    ann.open(&link[..link.len() - 3]).await.expect(410, "expired");
}

#[tokio::test]
async fn sign_up_is_rate_limited_by_email_and_by_ip_address() {
    let site =
        site().await.set("rate_limits.enabled", "true").set("rate_limits.forms_per_minute", "7");
    let server = TestServer::start_on(site).await;
    for _ in 0..7 {
        submit_form(&server, &[]).await.expect(200, "Check your mail");
    }
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 5);
    wait_until("the rate limit", async || submit_form(&server, &[]).await.status == 429).await;
}

#[tokio::test]
async fn the_cause_of_a_failed_onboarding_is_shown_to_the_admin_but_not_to_the_customer() {
    let server = TestServer::start_on(site().await).await;
    server.site.write("orders/0002_broken.sql", "nonsense");
    let link = request_link(&server, &[("tier", "another")]).await;
    let mut ann = confirm(&link).await;
    server.wait_for_jobs().await;
    assert!(!ann.open(&link).await.expect(200, "on our side").html.contains("0002_broken"));

    let mut admin = server.sign_in_to_console().await;
    admin.open("/console").await.expect(200, "0002_broken.sql").follow("Open to retry").await;
    admin.press("Roll back", &[]).await;
    server.wait_for_jobs().await;
    ann.open(&link).await.expect(200, "We are sorry");
    assert_contains(server.site.inbox().take(ANN).await.text, "We are sorry");
    assert_empty(&server.tables_containing(ANN).await);

    // After the fix, the customer can sign up again with the same details.
    server.site.write("orders/0002_broken.sql", "");
    confirm(&request_link(&server, &[("tier", "another")]).await).await;
    assert_contains(server.site.inbox().take(ANN).await.subject, "Acme is ready");
}

#[tokio::test]
async fn an_admin_can_decline_or_approve_sign_ups_and_turn_sign_up_off() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    let mut admin = server.sign_in_to_console().await;

    // Declining erases the details. A second admin with the page still open is too late.
    let declined_link = request_link(&server, &[]).await;
    confirm(&declined_link).await.expect(200, "reviewing");
    admin.open("/console").await.follow("Review").await.expect(200, ANN);
    let mut second_admin = admin.clone();
    admin.press("Decline", &[]).await.expect(200, "No sign-up waits");
    second_admin.press("Approve", &[]).await.expect(409, "decided already");
    assert_contains(server.site.inbox().take(ANN).await.text, "We are sorry");
    server.wait_for_jobs().await;
    assert_eq!(server.count_rows("tenants").await, 0);
    assert_empty(&server.tables_containing(ANN).await);
    Browser::new().open(&declined_link).await.expect(200, "We are sorry");

    confirm(&request_link(&server, &[("tier", "another")]).await).await;
    admin.open("/console/signups").await.press("Approve", &[]).await;
    server.site.inbox().take(ANN).await;
    server.relying_party().await.sign_in(ANN, &[("tenant", "acme")]).await;

    // Turning sign-up off also invalidates the links that were already sent.
    let pending = request_link(&server, &[("organization", "Late")]).await;
    let server = server.restart(async |site| site.set("signup.mode", "off")).await;
    admin.open("/signup").await.expect(404, "").open(&pending).await.expect(410, "");
    assert!(!admin.open(&format!("{}/login", server.url)).await.html.contains("/signup"));
}

#[tokio::test]
async fn a_used_link_never_sets_a_password_again() {
    let server = TestServer::start_on(site().await).await;
    let link = request_link(&server, &[]).await;
    let mut old_tab = Browser::new();
    old_tab.open(&link).await;
    confirm(&link).await;
    server.site.inbox().take(ANN).await;

    // Ann leaves the tenant, so her account is deleted. Her link is still open in an old tab.
    let tenants = server.get_ok("/tenants").await;
    let users = format!("/tenants/{}/users", field_values(&tenants, "id")[0]);
    let ann_id = field_values(&server.get_ok(&users).await, "id")[0].to_owned();
    server.post(&users, json!({"email": "bo@acme.test", "role": "tenant_admin"})).await.expect(201);
    server.accept_invitation("bo@acme.test").await;
    server.delete(&format!("{users}/{ann_id}")).await.expect(204);

    // The link cannot create her account again.
    let accounts = server.count_rows("accounts").await;
    old_tab.clone().submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert_eq!(server.count_rows("accounts").await, accounts);

    // Nor can it set the password of the new account that an invitation creates.
    server.post(&users, json!({"email": ANN})).await.expect(201);
    old_tab.submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert!(!old_tab.cookies.contains_key("tenantry_sign_in"));
}

#[tokio::test]
async fn declining_one_of_two_sign_ups_keeps_the_founders_account() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    for name in ["One", "Two"] {
        confirm(&request_link(&server, &[("organization", name)]).await)
            .await
            .expect(200, "reviewing");
    }
    let mut admin = server.sign_in_to_console().await;
    admin.follow("Sign-ups").await.press("Decline", &[]).await.press("Approve", &[]).await;
    server.wait_for_jobs().await;
    let tokens = server.relying_party().await.sign_in(ANN, &[]).await;
    assert_eq!(tokens.access()["tenant_slug"], "two");
}

#[tokio::test]
async fn a_waiting_founder_keeps_their_account_when_another_tenant_removes_them() {
    let server = TestServer::start_on(site().await.set("signup.mode", "approval")).await;
    let other = server.tenant_with_admin("Other", "basic").await;
    confirm(&request_link(&server, &[]).await).await.expect(200, "reviewing");
    let invited = server.post(&other.route("/users"), json!({"email": ANN})).await.expect(201);
    server.delete(&other.route(&format!("/users/{}", text(&invited["id"])))).await.expect(204);

    server.sign_in_to_console().await.follow("Sign-ups").await.press("Approve", &[]).await;
    server.wait_for_jobs().await;
    let tokens = server.relying_party().await.sign_in(ANN, &[]).await;
    assert_eq!(tokens.access()["tenant_slug"], "acme");
    assert_eq!(server.count_rows("founders").await, 0);
}

#[tokio::test]
async fn a_second_sign_up_shows_the_first_workspace_and_continues_after_a_password_reset() {
    let server = TestServer::start_on(site().await).await;
    confirm(&request_link(&server, &[("slug", "acme")]).await).await;
    server.site.inbox().take(ANN).await;
    submit_form(&server, &[("slug", "acme")])
        .await
        .expect(422, "If the workspace is yours, sign in");
    let mut ann = Browser::new();
    ann.open(&request_link(&server, &[("tier", "another")]).await)
        .await
        .expect(200, "an account apart");

    // Ann has forgotten her password. The reset brings her back to the sign-up.
    ann.open(&request_link(&server, &[("organization", "Second")]).await).await;
    ann.expect(200, "You are already in: Acme").follow("Forgot").await;
    ann.submit(&[("email", ANN)]).await;
    let password = [("password", "a password I will remember")];
    ann.open(&server.site.inbox().take(ANN).await.link()).await.submit(&password).await;
    ann.expect(200, "Set up Second").submit(&password).await;
    assert_contains(server.site.inbox().take(ANN).await.subject, "Second is ready");
}
