//! Tests of authenticator apps, recovery codes, and locking an account after wrong codes.

use super::*;

#[tokio::test]
async fn a_code_works_once_and_may_be_one_time_step_late() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let phone = Authenticator::enrol_user(&server, &acme.admin).await;
    assert_empty(&server.tables_containing(&phone.key).await);

    let pending = app.begin(&[]);
    let mut ann = Browser::new();
    ann.open(&pending.url).await.sign_in(&acme.admin).await.expect(200, "Confirm that it is you");
    ann.clone().open("/account").await.expect(200, "Sign in");
    let silent = ann.clone().open(&app.begin(&[("prompt", "none")]).url).await.query_param("error");
    assert_eq!(silent.unwrap(), "interaction_required");

    // Move the clock to the start of a 30-second step, so that the step does not end during the
    // test.
    server.advance_clock(TimeDelta::seconds(150 - server.hooks.clock.now().timestamp() % 30));
    let now = server.hooks.clock.now().timestamp();
    ann.submit(&[("code", &phone.code_at(now - 60))]).await.expect(422, "not correct");

    let late = phone.code_at(now - 30);
    ann.submit(&[("code", &format!("{} {}", &late[..3], &late[3..]))]).await;
    assert_eq!(app.finish(pending, &ann.url).await.id()["amr"], json!(["pwd", "otp", "mfa"]));

    let mut again = signed_in(&server, "/account", &acme.admin).await;
    again.submit(&[("code", &late)]).await.expect(422, "has been used");
    let recovery = phone.recovery_codes[0].to_uppercase();
    again.submit(&[("code", &recovery)]).await.expect(200, "Recovery codes left: 9");
    let mut third = signed_in(&server, "/account", &acme.admin).await;
    third.submit(&[("code", &recovery)]).await.expect(422, "has been used");
}

#[tokio::test]
async fn only_one_of_two_concurrent_uses_of_a_code_succeeds() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let phone = Authenticator::enrol_user(&server, &acme.admin).await;
    for code in [phone.next_code(&server), phone.recovery_codes[0].clone()] {
        let mut one = signed_in(&server, "/account", &acme.admin).await;
        let mut two = signed_in(&server, "/account", &acme.admin).await;
        let form = [("code", code.as_str())];
        let (one, two) = tokio::join!(one.submit(&form), two.submit(&form));
        assert_eq!(one.status.min(two.status), 200);
        assert_eq!(one.status.max(two.status), 422);
    }
}

/// Enters three wrong codes.
async fn lock_account(server: &TestServer, email: &str) -> Browser {
    let mut attacker = signed_in(server, "/account", email).await;
    for expected in ["not correct", "not correct", "locked"] {
        attacker.submit(&[("code", "00000000")]).await.expect(422, expected);
    }
    attacker
}

#[tokio::test]
async fn three_wrong_codes_lock_the_account_until_the_emailed_link_is_used() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let phone = Authenticator::enrol_user(&server, &acme.admin).await;
    let mut early = signed_in(&server, "/account", &acme.admin).await;
    lock_account(&server, &acme.admin).await;
    early.submit(&[("code", &phone.next_code(&server))]).await.expect(422, "locked");

    let link = server.site.inbox().take(&acme.admin).await.link();
    let mut ann = Browser::new();
    ann.open(&link).await.expect(200, "Unlock");
    signed_in(&server, "/account", &acme.admin).await.expect(422, "locked");

    ann.submit(&[]).await.sign_in(&acme.admin).await;
    ann.submit(&[("code", &phone.next_code(&server))]).await.expect(200, "You are signed in");
    ann.open(&link).await.expect(410, "has been used");
    for (kind, count) in [("mfa.failed", 3), ("account.locked", 1), ("account.unlocked", 1)] {
        assert_eq!(
            field_values(&server.get_ok(&format!("/events?type={kind}")).await, "type").len(),
            count
        );
    }
}

#[tokio::test]
async fn a_tenant_admin_unlocks_users_and_resets_their_factors_in_a_dedicated_directory() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "premium").await;
    let bob = server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    Authenticator::enrol_user(&server, "bob@acme.test").await;
    lock_account(&server, "bob@acme.test").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    admin.post_empty(&format!("{bob}/unlock")).await.expect(204);
    signed_in(&server, "/account", "bob@acme.test").await.expect(200, "Confirm that it is you");
    admin.delete(&format!("{bob}/second-factors")).await.expect(204);
    signed_in(&server, "/account", "bob@acme.test").await.expect(200, "Your account");
}

#[tokio::test]
async fn the_console_needs_a_second_factor_unless_the_config_says_otherwise() {
    let site = site().await;
    site.edit_config("mfa = \"optional\"", "");
    let server = TestServer::start_on(site).await;
    let mut admin = Browser::new();
    admin.open(server.report.admin_invitation_url.as_ref().unwrap()).await;
    admin.submit(&[("password", PASSWORD)]).await;
    admin.clone().open("/console/tenants").await.expect(200, "Sign in to the console");
    let phone = Authenticator::enrol(&server, &mut admin).await;
    admin.expect(200, "New tenant").follow(ADMIN).await;
    admin.press("Remove", &[]).await.expect(422, "must have a second factor");

    let mut later = signed_in(&server, "/console/tenants", ADMIN).await;
    later.submit(&[("code", &phone.next_code(&server))]).await.expect(200, "New tenant");

    let link = server.site.run(&["admin", "recover", ADMIN]).await.expect_exit(0).stdout;
    let mut lost = Browser::new();
    lost.open(link.trim()).await.submit(&[("password", NEW_PASSWORD)]).await;
    lost.expect(200, "Set up an authenticator app");
    later.open("/console/tenants").await.expect(200, "Sign in to the console");
}

#[tokio::test]
async fn changing_factors_needs_a_recent_sign_in() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut ann = signed_in(&server, "/account", &acme.admin).await;
    server.advance_clock(TimeDelta::minutes(16));
    ann.follow("Set up").await.expect(200, "Sign in").sign_in(&acme.admin).await;
    let phone = Authenticator::enrol(&server, ann.follow("Set up").await).await;
    ann.press("Make new codes", &[]).await;
    assert!(!ann.texts(".codes code").contains(&phone.recovery_codes[0]));

    ann.follow("Continue").await;
    for _tab in 0..2 {
        ann.clone().press("Remove", &[]).await.expect(200, "Set up");
    }
    assert_eq!(server.count_rows("events WHERE type = 'mfa.removed'").await, 1);
    assert_eq!(server.count_rows("recovery_codes").await, 0);
    server.advance_clock(TimeDelta::minutes(16));
    ann.press("Make new codes", &[]).await.expect(200, "Sign in");
}
