//! Tests of password rate limits, security alerts, password resets and the account page.

use super::*;

/// A new browser whose requests appear to come from this IP address.
fn browser_at(ip: &str) -> Browser {
    let mut browser = Browser::new();
    browser.extra_headers.push(("x-forwarded-for", ip.to_owned()));
    browser
}

#[tokio::test]
async fn guessing_is_rate_limited_for_any_email_without_locking_out_the_owner() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let login = format!("{}/login?next=/account", server.url);
    let mut known_device = browser_at("203.0.113.9");
    known_device.open(&login).await.sign_in(&acme.admin).await;

    let mut stranger = browser_at("203.0.113.9");
    for email in [acme.admin.as_str(), "nobody@acme.test"] {
        for _ in 0..10 {
            stranger.open(&login).await.submit(&[("email", email), ("password", "guess")]).await;
            stranger.expect(422, "not correct");
        }
        stranger.sign_in(email).await.expect(429, "Too many wrong attempts");
    }

    assert_eq!(
        field_values(&server.get_ok("/events?type=sign_in.throttled").await, "type").len(),
        2
    );

    // The owner can still sign in from a known device or from another network.
    known_device.open(&login).await.sign_in(&acme.admin).await.expect(200, "Your account");
    browser_at("198.51.100.1")
        .open(&login)
        .await
        .sign_in(&acme.admin)
        .await
        .expect(200, "Your account");
    server.advance_clock(TimeDelta::minutes(15));
    stranger.sign_in(&acme.admin).await.expect(200, "Your account");
}

#[tokio::test]
async fn a_sign_in_from_a_new_device_or_network_sends_an_alert() {
    let server = start().await;
    let acme = server.onboard("Acme", "basic").await;
    let login = format!("{}/login?next=/account", server.url);
    let mut ann = browser_at("203.0.113.9");
    ann.open(&server.site.inbox().take(&acme.admin).await.link()).await;
    ann.submit(&[("password", PASSWORD)]).await;
    for (ip, alerts) in [("203.0.113.77", 0), ("198.51.100.1", 1), ("198.51.100.1", 1)] {
        ann.extra_headers = browser_at(ip).extra_headers;
        ann.open(&login).await.sign_in(&acme.admin).await;
        server.wait_for_jobs().await;
        assert_eq!(server.site.inbox().alerts().len(), alerts, "{ip}");
    }

    assert_contains(&server.site.inbox().alerts()[0].text, "198.51.100.1");
    browser_at("203.0.113.9").open(&login).await.sign_in(&acme.admin).await;
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().alerts().len(), 2);
}

/// Submits the "Forgot" form, and returns the text of the page that follows.
async fn ask_for_reset(server: &TestServer, email: &str) -> String {
    let mut browser = Browser::new();
    browser.open(&format!("{}/login", server.url)).await.follow("Forgot").await;
    browser.submit(&[("email", email)]).await.expect(200, "on its way").text()
}

#[tokio::test]
async fn a_reset_link_works_once_and_revokes_existing_sessions_and_tokens() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let tokens = app.sign_in(&acme.admin, &[]).await;
    let mut attacker = signed_in(&server, "/account", &acme.admin).await;
    assert_eq!(
        ask_for_reset(&server, "no@one.test").await,
        ask_for_reset(&server, &acme.admin).await
    );
    let link = server.site.inbox().take(&acme.admin).await.link();

    let mut one = Browser::new();
    let mut two = Browser::new();
    one.open(&link).await.submit(&[("password", "short")]).await.expect(422, "at least 8");
    two.open(&link).await;
    let form = [("password", NEW_PASSWORD)];
    let (one, two) = tokio::join!(one.submit(&form), two.submit(&form));
    assert_eq!(one.status.min(two.status), 200);
    assert_eq!(one.status.max(two.status), 410);

    attacker.open("/account").await.sign_in(&acme.admin).await.expect(422, "not correct");
    app.try_refresh(&tokens).await.expect(400);
    app.userinfo(&tokens.access_token).await.expect(401);

    // The number of reset emails is limited.
    for _ in 0..7 {
        ask_for_reset(&server, &acme.admin).await;
    }
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 4);
}

#[tokio::test]
async fn a_reset_expires_and_does_not_replace_the_second_factor() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    Authenticator::enrol_user(&server, &acme.admin).await;
    for (minutes, status) in [(61, 410), (0, 200)] {
        ask_for_reset(&server, &acme.admin).await;
        let link = server.site.inbox().take(&acme.admin).await.link();
        server.advance_clock(TimeDelta::minutes(minutes));
        let mut ann = Browser::new();
        if ann.open(&link).await.expect(status, "").status == 200 {
            ann.submit(&[("password", NEW_PASSWORD)]).await.expect(200, "Confirm that it is you");
            ann.open("/account").await.expect(200, "Sign in");
        }
    }
}

#[tokio::test]
async fn a_user_edits_their_profile_password_and_sessions_on_the_account_page() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let mut other = signed_in(&server, "/account", &acme.admin).await;
    let mut ann = signed_in(&server, "/account", &acme.admin).await;
    ann.press("Save profile", &[("name", "<b>Ann</b>"), ("locale", "es")])
        .await
        .expect(200, "Saved");
    assert_eq!(ann.texts("main b").len(), 0);
    assert_eq!(ann.texts("#sign-ins li").len(), 3);

    ann.press("End this sign-in", &[]).await;
    other.open("/account").await.expect(200, "Sign in");
    let claims = app.sign_in(&acme.admin, &[]).await.id();
    assert_eq!(text(&claims["name"]), "<b>Ann</b>");
    assert_eq!(text(&claims["locale"]), "es");

    let change = |current| [("current_password", current), ("password", NEW_PASSWORD)];
    ann.press("Change password", &change("wrong")).await.expect(422, "not correct");
    ann.press("Change password", &change(PASSWORD)).await.expect(200, "Saved");
    assert_eq!(ann.texts("#sign-ins li").len(), 1);
}

#[tokio::test]
async fn an_attacker_can_neither_block_a_reset_nor_keep_a_grant_through_it() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let attacker = signed_in(&server, "/login", &acme.admin).await;
    for _ in 0..6 {
        let form = [("email", acme.admin.as_str()), ("workspace", "nonesuch")];
        attacker
            .clone()
            .open("/password/forgot")
            .await
            .submit(&form)
            .await
            .expect(200, "on its way");
    }

    ask_for_reset(&server, &acme.admin).await;
    let mut ann = Browser::new();
    ann.open(&server.site.inbox().take(&acme.admin).await.link()).await;
    ann.submit(&[("password", PASSWORD)]).await.expect(422, "other than your current");

    // The attacker's session requests codes in a loop while the owner resets the password.
    let request_codes = async |mut attacker: Browser| {
        while attacker.open(&app.begin(&[]).url).await.query_param("code").is_some() {}
    };
    let attackers =
        futures_util::future::join_all(vec![attacker; 6].into_iter().map(request_codes));
    tokio::join!(attackers, ann.submit(&[("password", NEW_PASSWORD)]));
    assert_eq!(server.count_rows("grants").await, 0);
}
