//! Self-service sign-up, without scripts.

use super::*;

const ANN: &str = "ann@acme.test";

async fn apply(plane: &Plane, more: &[(&str, &str)]) -> Visitor {
    let usual = [("organization", "Acme"), ("name", "Ann"), ("email", ANN)];
    let usual = usual.into_iter().filter(|(name, _)| more.iter().all(|(own, _)| own != name));
    let mut ann = Visitor::new();
    ann.open(&format!("{}/signup", plane.url)).await;
    ann.submit(&usual.chain(more.iter().copied()).collect::<Vec<_>>()).await;
    ann
}

async fn link(plane: &Plane, more: &[(&str, &str)]) -> String {
    apply(plane, more).await.expect(200, "Check your mail");
    plane.site.inbox().take(ANN).await.link()
}

async fn confirm(link: &str) -> Visitor {
    let mut ann = Visitor::new();
    ann.open(link).await.submit(&[("password", PASSWORD)]).await;
    ann
}

#[tokio::test]
async fn nothing_exists_before_the_confirmation_and_after_it_the_founder_is_signed_in() {
    let plane = Plane::on(site().await).await;
    let mut form = Visitor::new();
    form.open(&format!("{}/login", plane.url)).await.follow("Create a workspace").await;
    assert_eq!(form.all(".choice strong"), ["Basic", "Another"]);
    assert_eq!(form.all(".choice:has([checked]) strong"), ["Basic"]);

    for (tier, slug) in [("basic", "one"), ("another", "two")] {
        let (before, link) =
            (plane.count("accounts").await, link(&plane, &[("tier", tier), ("slug", slug)]).await);
        let mut ann = Visitor::new();
        ann.open(&link).await.submit(&[("password", "short")]).await.expect(422, "at least 8");
        assert_eq!(plane.count("accounts").await, before);
        assert!(!each(&plane.read("/tenants").await, "slug").contains(&slug));

        ann.submit(&[("password", PASSWORD)]).await;
        let home = format!("http://{slug}.app.test/");
        assert_eq!(plane.site.inbox().take(ANN).await.link(), home);
        assert_eq!(ann.open(&link).await.url.as_str(), home);
        let app = plane.application().await;
        let pending = app.begin(&[("tenant", slug)]);
        let returned = ann.open(&pending.url).await.url.clone();
        let claims = app.finish(pending, &returned).await.access();
        assert_eq!(
            (text(&claims["tenant_tier"]), &claims["roles"]),
            (tier, &json!(["tenant_admin"]))
        );

        let mut stranger = Visitor::new();
        stranger.open(&link).await.open(&format!("{}/portal/{slug}", plane.url)).await;
        stranger.expect(200, "Sign in");
    }
    plane.settle().await;
    assert_eq!(plane.site.inbox().all().len(), 0, "a founder needs no invitation");
}

#[tokio::test]
async fn an_existing_account_shows_only_behind_the_link_and_must_sign_in() {
    let plane = Plane::on(site().await).await;
    let old = plane.tenant_with_admin("Old", "basic").await;
    let mut seen = Vec::new();
    for email in [old.admin.as_str(), "new@new.test"] {
        let page = apply(&plane, &[("email", email)]).await.text().replace(email, "");
        let letter = plane.site.inbox().take(email).await;
        seen.push((
            (page, letter.subject.clone(), letter.text.replace(&letter.link(), "")),
            letter.link(),
        ));
    }
    assert_eq!(seen[0].0, seen[1].0);

    let mut admin = Visitor::new();
    admin.open(&seen[0].1).await.expect(200, "You have an account");
    admin.submit(&[("password", "some other password")]).await.expect(422, "");
    assert_eq!(plane.count("tenants").await, 1);
    admin.submit(&[("password", PASSWORD)]).await;
    plane.site.inbox().take(&old.admin).await;
    let app = plane.application().await;
    let sub =
        async |slug| app.sign_in(&old.admin, &[("tenant", slug)]).await.access()["sub"].take();
    assert_eq!(sub("acme").await, sub("old").await);
}

#[tokio::test]
async fn double_clicks_and_second_tries_give_one_tenant() {
    let plane = Plane::on(site().await).await;
    let mut form = Visitor::new();
    form.open(&format!("{}/signup", plane.url)).await;
    let (fields, mut twin) =
        ([("organization", "Acme"), ("name", "Ann"), ("email", ANN)], form.clone());
    tokio::join!(form.submit(&fields), twin.submit(&fields));
    plane.settle().await;
    assert_eq!(plane.site.inbox().all().len(), 1);
    let (first, second) = (
        plane.site.inbox().take(ANN).await.link(),
        link(&plane, &[("organization", "ACME")]).await,
    );

    let (mut one, mut two) = (Visitor::new(), Visitor::new());
    one.open(&first).await;
    two.open(&second).await;
    let password = [("password", PASSWORD)];
    tokio::join!(one.submit(&password), two.submit(&password));
    plane.site.inbox().take(ANN).await;
    assert_eq!((plane.count("tenants").await, plane.count("billing_accounts").await), (1, 1));
    for browser in [&mut one, &mut two] {
        browser.open(&format!("{}/portal/acme", plane.url)).await.expect(200, "Invite a user");
    }
}

#[tokio::test]
async fn bad_input_is_named_and_a_lost_subdomain_is_asked_for_again() {
    let plane = Plane::on(site().await).await;
    let wrong = [("organization", " "), ("email", "ann"), ("slug", "a b")];
    let mut ann = apply(&plane, &wrong).await;
    assert_eq!((ann.status, ann.all(".error").len(), ann.field("name").as_str()), (422, 3, "Ann"));
    apply(&plane, &[("tier", "premium")]).await.expect(422, "not on offer");

    let link = link(&plane, &[("slug", "shop")]).await;
    let check =
        async || Reply::of(http().get(format!("{}/signup/subdomain?slug=Shop", plane.url))).await;
    assert_eq!(check().await.expect(200)["available"], true);
    ann.open(&link).await;
    plane.onboard("Shop", "basic").await;
    assert_eq!(check().await.expect(200)["available"], false);
    ann.submit(&[("password", PASSWORD)]).await.expect(409, "This is taken");
    ann.submit(&[("password", PASSWORD), ("slug", "store")]).await;
    assert_eq!(plane.site.inbox().take(ANN).await.link(), "http://store.app.test/");

    let stale = self::link(&plane, &[("organization", "Late")]).await;
    plane.advance(TimeDelta::hours(25));
    ann.open(&stale).await.expect(410, "expired");
    ann.open(&link[..link.len() - 3]).await.expect(410, "expired");
}

#[tokio::test]
async fn an_address_gets_five_mails_and_a_client_is_slowed_down() {
    let site =
        site().await.set("rate_limits.enabled", "true").set("rate_limits.forms_per_minute", "7");
    let plane = Plane::on(site).await;
    for _ in 0..7 {
        apply(&plane, &[]).await.expect(200, "Check your mail");
    }
    plane.settle().await;
    assert_eq!(plane.site.inbox().all().len(), 5);
    eventually("a refusal", async || (apply(&plane, &[]).await.status == 429).then_some(())).await;
}

#[tokio::test]
async fn a_failure_is_kind_to_the_customer_and_plain_to_the_admin() {
    let plane = Plane::on(site().await).await;
    plane.site.write("orders/0002_broken.sql", "nonsense");
    let link = link(&plane, &[("tier", "another")]).await;
    let mut ann = confirm(&link).await;
    plane.settle().await;
    assert!(!ann.open(&link).await.expect(200, "on our side").html.contains("0002_broken"));

    let mut admin = plane.console().await;
    admin.open("/console").await.expect(200, "0002_broken.sql").follow("Open to retry").await;
    admin.press("Roll back", &[]).await;
    plane.settle().await;
    ann.open(&link).await.expect(200, "We are sorry");
    assert_has(plane.site.inbox().take(ANN).await.text, "We are sorry");
    assert_eq!(plane.tables_holding(ANN).await, [""; 0]);

    plane.site.write("orders/0002_broken.sql", "");
    confirm(&self::link(&plane, &[("tier", "another")]).await).await;
    assert_has(plane.site.inbox().take(ANN).await.subject, "Acme is ready");
}

#[tokio::test]
async fn an_admin_can_approve_or_decline_each_and_switch_it_off() {
    let plane = Plane::on(site().await.set("signup.mode", "approval")).await;
    let mut admin = plane.console().await;
    let declined = link(&plane, &[]).await;
    confirm(&declined).await.expect(200, "reviewing");
    admin.open("/console").await.follow("Review").await.expect(200, ANN);
    let mut late = admin.clone();
    admin.press("Decline", &[]).await.expect(200, "No sign-up waits");
    late.press("Approve", &[]).await.expect(409, "decided already");
    assert_has(plane.site.inbox().take(ANN).await.text, "We are sorry");
    plane.settle().await;
    assert_eq!((plane.count("tenants").await, plane.tables_holding(ANN).await), (0, vec![]));
    Visitor::new().open(&declined).await.expect(200, "We are sorry");

    confirm(&link(&plane, &[("tier", "another")]).await).await;
    admin.open("/console/signups").await.press("Approve", &[]).await;
    plane.site.inbox().take(ANN).await;
    plane.application().await.sign_in(ANN, &[("tenant", "acme")]).await;

    let pending = link(&plane, &[("organization", "Late")]).await;
    let plane = plane.restart(async |site| site.set("signup.mode", "off")).await;
    admin.open("/signup").await.expect(404, "").open(&pending).await.expect(410, "");
    assert!(!admin.open(&format!("{}/login", plane.url)).await.html.contains("/signup"));
}

#[tokio::test]
async fn a_used_link_never_sets_a_password_again() {
    let plane = Plane::on(site().await).await;
    let (link, mut later) = (link(&plane, &[]).await, Visitor::new());
    later.open(&link).await;
    confirm(&link).await;
    plane.site.inbox().take(ANN).await;
    let acme = format!("/tenants/{}/users", each(&plane.read("/tenants").await, "id")[0]);
    let ann = each(&plane.read(&acme).await, "id")[0].to_owned();
    plane.post(&acme, json!({"email": "bo@acme.test", "role": "tenant_admin"})).await.expect(201);
    plane.accept_invitation("bo@acme.test").await;
    plane.delete(&format!("{acme}/{ann}")).await.expect(204);

    let accounts = plane.count("accounts").await;
    later.clone().submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert_eq!(plane.count("accounts").await, accounts);
    plane.post(&acme, json!({"email": ANN})).await.expect(201);
    later.submit(&[("password", "a stranger's password")]).await.expect(410, "expired");
    assert!(!later.cookies.contains_key("tenantry_sign_in"));
}

#[tokio::test]
async fn declining_a_duplicate_keeps_the_account_for_the_other() {
    let plane = Plane::on(site().await.set("signup.mode", "approval")).await;
    for name in ["One", "Two"] {
        confirm(&link(&plane, &[("organization", name)]).await).await.expect(200, "reviewing");
    }
    let mut admin = plane.console().await;
    admin.follow("Sign-ups").await.press("Decline", &[]).await.press("Approve", &[]).await;
    plane.settle().await;
    let tokens = plane.application().await.sign_in(ANN, &[]).await;
    assert_eq!(tokens.access()["tenant_slug"], "two");
}

#[tokio::test]
async fn another_tenant_cannot_take_a_founders_account_away() {
    let plane = Plane::on(site().await.set("signup.mode", "approval")).await;
    let other = plane.tenant_with_admin("Other", "basic").await;
    confirm(&link(&plane, &[]).await).await.expect(200, "reviewing");
    let invited = plane.post(&other.at("/users"), json!({"email": ANN})).await.expect(201);
    plane.delete(&other.at(&format!("/users/{}", text(&invited["id"])))).await.expect(204);

    plane.console().await.follow("Sign-ups").await.press("Approve", &[]).await;
    plane.settle().await;
    assert_eq!(plane.application().await.sign_in(ANN, &[]).await.access()["tenant_slug"], "acme");
    assert_eq!(plane.count("founders").await, 0);
}

#[tokio::test]
async fn a_second_sign_up_names_the_first_and_survives_a_forgotten_password() {
    let plane = Plane::on(site().await).await;
    confirm(&link(&plane, &[("slug", "acme")]).await).await;
    plane.site.inbox().take(ANN).await;
    apply(&plane, &[("slug", "acme")]).await.expect(422, "If the workspace is yours, sign in");
    let mut ann = Visitor::new();
    ann.open(&link(&plane, &[("tier", "another")]).await).await.expect(200, "an account apart");

    ann.open(&link(&plane, &[("organization", "Second")]).await).await;
    ann.expect(200, "You are already in: Acme").follow("Forgot").await;
    ann.submit(&[("email", ANN)]).await;
    let password = [("password", "a password I will remember")];
    ann.open(&plane.site.inbox().take(ANN).await.link()).await.submit(&password).await;
    ann.expect(200, "Set up Second").submit(&password).await;
    assert_has(plane.site.inbox().take(ANN).await.subject, "Second is ready");
}
