//! Authenticator apps, recovery codes and the lock.

use super::*;

#[tokio::test]
async fn a_code_is_good_once_and_within_one_step() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let (app, phone) = (plane.application().await, Authenticator::of(&plane, &acme.admin).await);
    assert_eq!(plane.tables_holding(&phone.key).await, [""; 0]);
    let (pending, mut ann) = (app.begin(&[]), Visitor::new());
    ann.open(&pending.url).await.sign_in(&acme.admin).await.expect(200, "Confirm that it is you");
    ann.clone().open("/account").await.expect(200, "Sign in");
    let silent = ann.clone().open(&app.begin(&[("prompt", "none")]).url).await.parameter("error");
    assert_eq!(silent.unwrap(), "interaction_required");

    // To the start of a step, so that none ends during the test.
    plane.advance(TimeDelta::seconds(150 - plane.hooks.clock.now().timestamp() % 30));
    let now = plane.hooks.clock.now().timestamp();
    ann.submit(&[("code", &phone.code_at(now - 60))]).await.expect(422, "not correct");
    let late = phone.code_at(now - 30);
    ann.submit(&[("code", &format!("{} {}", &late[..3], &late[3..]))]).await;
    assert_eq!(app.finish(pending, &ann.url).await.id()["amr"], json!(["pwd", "otp", "mfa"]));

    let mut again = signed_in(&plane, "/account", &acme.admin).await;
    again.submit(&[("code", &late)]).await.expect(422, "has been used");
    let recovery = phone.recovery_codes[0].to_uppercase();
    again.submit(&[("code", &recovery)]).await.expect(200, "Recovery codes left: 9");
    let mut third = signed_in(&plane, "/account", &acme.admin).await;
    third.submit(&[("code", &recovery)]).await.expect(422, "has been used");
}

#[tokio::test]
async fn of_two_uses_of_one_code_one_wins() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let phone = Authenticator::of(&plane, &acme.admin).await;
    for code in [phone.next_code(&plane), phone.recovery_codes[0].clone()] {
        let mut one = signed_in(&plane, "/account", &acme.admin).await;
        let mut two = signed_in(&plane, "/account", &acme.admin).await;
        let form = [("code", code.as_str())];
        let (one, two) = tokio::join!(one.submit(&form), two.submit(&form));
        assert_eq!((one.status.min(two.status), one.status.max(two.status)), (200, 422));
    }
}

async fn lock(plane: &Plane, email: &str) -> Visitor {
    let mut thief = signed_in(plane, "/account", email).await;
    for answer in ["not correct", "not correct", "locked"] {
        thief.submit(&[("code", "00000000")]).await.expect(422, answer);
    }
    thief
}

#[tokio::test]
async fn three_wrong_codes_lock_until_the_mailed_link_is_used() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let phone = Authenticator::of(&plane, &acme.admin).await;
    let mut early = signed_in(&plane, "/account", &acme.admin).await;
    lock(&plane, &acme.admin).await;
    early.submit(&[("code", &phone.next_code(&plane))]).await.expect(422, "locked");

    let link = plane.site.inbox().take(&acme.admin).await.link();
    let mut ann = Visitor::new();
    ann.open(&link).await.expect(200, "Unlock");
    signed_in(&plane, "/account", &acme.admin).await.expect(422, "locked");
    ann.submit(&[]).await.sign_in(&acme.admin).await;
    ann.submit(&[("code", &phone.next_code(&plane))]).await.expect(200, "You are signed in");
    ann.open(&link).await.expect(410, "has been used");
    for (kind, count) in [("mfa.failed", 3), ("account.locked", 1), ("account.unlocked", 1)] {
        assert_eq!(each(&plane.read(&format!("/events?type={kind}")).await, "type").len(), count);
    }
}

#[tokio::test]
async fn a_tenants_admin_unlocks_and_resets_in_its_own_directory() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "premium").await;
    let bob = plane.add_user(&acme, "bob@acme.test", "tenant_user").await;
    Authenticator::of(&plane, "bob@acme.test").await;
    lock(&plane, "bob@acme.test").await;
    let admin = plane.as_user(&acme, &acme.admin).await;
    admin.act(&format!("{bob}/unlock")).await.expect(204);
    signed_in(&plane, "/account", "bob@acme.test").await.expect(200, "Confirm that it is you");
    admin.delete(&format!("{bob}/second-factors")).await.expect(204);
    signed_in(&plane, "/account", "bob@acme.test").await.expect(200, "Your account");
}

#[tokio::test]
async fn the_console_needs_a_second_factor_unless_the_config_says_otherwise() {
    let site = site().await;
    site.edit_config("mfa = \"optional\"", "");
    let plane = Plane::on(site).await;
    let mut admin = Visitor::new();
    admin.open(plane.report.admin_invitation_url.as_ref().unwrap()).await;
    admin.submit(&[("password", PASSWORD)]).await;
    admin.clone().open("/console/tenants").await.expect(200, "Sign in to the console");
    let phone = Authenticator::enrol(&plane, &mut admin).await;
    admin.expect(200, "New tenant").follow(ADMIN).await;
    admin.press("Remove", &[]).await.expect(422, "must have a second factor");

    let mut later = signed_in(&plane, "/console/tenants", ADMIN).await;
    later.submit(&[("code", &phone.next_code(&plane))]).await.expect(200, "New tenant");

    let link = plane.site.run(&["admin", "recover", ADMIN]).await.exits(0).stdout;
    let mut lost = Visitor::new();
    lost.open(link.trim()).await.submit(&[("password", NEW_PASSWORD)]).await;
    lost.expect(200, "Set up an authenticator app");
    later.open("/console/tenants").await.expect(200, "Sign in to the console");
}

#[tokio::test]
async fn changing_factors_needs_a_recent_sign_in() {
    let plane = start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let mut ann = signed_in(&plane, "/account", &acme.admin).await;
    plane.advance(TimeDelta::minutes(16));
    ann.follow("Set up").await.expect(200, "Sign in").sign_in(&acme.admin).await;
    let phone = Authenticator::enrol(&plane, ann.follow("Set up").await).await;
    ann.press("Make new codes", &[]).await;
    assert!(!ann.all(".codes code").contains(&phone.recovery_codes[0]));
    ann.follow("Continue").await;
    for _tab in 0..2 {
        ann.clone().press("Remove", &[]).await.expect(200, "Set up");
    }
    assert_eq!(plane.count("events WHERE type = 'mfa.removed'").await, 1);
    assert_eq!(plane.count("recovery_codes").await, 0);
    plane.advance(TimeDelta::minutes(16));
    ann.press("Make new codes", &[]).await.expect(200, "Sign in");
}
