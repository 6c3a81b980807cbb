//! Throttling, alerts, resets and the account page.

use super::*;

fn from(address: &str) -> Browser {
    let mut browser = Browser::new();
    browser.extra_headers.push(("x-forwarded-for", address.to_owned()));
    browser
}

#[tokio::test]
async fn guessing_is_throttled_alike_for_any_address_and_keeps_no_owner_out() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let login = format!("{}/login?next=/account", server.url);
    let mut known = from("203.0.113.9");
    known.open(&login).await.sign_in(&acme.admin).await;

    let mut stranger = from("203.0.113.9");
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
    known.open(&login).await.sign_in(&acme.admin).await.expect(200, "Your account");
    from("198.51.100.1").open(&login).await.sign_in(&acme.admin).await.expect(200, "Your account");
    server.advance_clock(TimeDelta::minutes(15));
    stranger.sign_in(&acme.admin).await.expect(200, "Your account");
}

#[tokio::test]
async fn a_new_device_or_network_is_reported() {
    let server = start().await;
    let acme = server.onboard("Acme", "basic").await;
    let login = format!("{}/login?next=/account", server.url);
    let mut ann = from("203.0.113.9");
    ann.open(&server.site.inbox().take(&acme.admin).await.link()).await;
    ann.submit(&[("password", PASSWORD)]).await;
    for (address, alerts) in [("203.0.113.77", 0), ("198.51.100.1", 1), ("198.51.100.1", 1)] {
        ann.extra_headers = from(address).extra_headers;
        ann.open(&login).await.sign_in(&acme.admin).await;
        server.wait_for_jobs().await;
        assert_eq!(server.site.inbox().alerts().len(), alerts, "{address}");
    }
    assert_contains(&server.site.inbox().alerts()[0].text, "198.51.100.1");
    from("203.0.113.9").open(&login).await.sign_in(&acme.admin).await;
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().alerts().len(), 2);
}

async fn ask_for_reset(server: &TestServer, email: &str) -> String {
    let mut browser = Browser::new();
    browser.open(&format!("{}/login", server.url)).await.follow("Forgot").await;
    browser.submit(&[("email", email)]).await.expect(200, "on its way").text()
}

#[tokio::test]
async fn a_reset_works_once_and_ends_what_the_old_password_opened() {
    let server = start().await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let tokens = app.sign_in(&acme.admin, &[]).await;
    let mut thief = signed_in(&server, "/account", &acme.admin).await;
    assert_eq!(
        ask_for_reset(&server, "no@one.test").await,
        ask_for_reset(&server, &acme.admin).await
    );
    let link = server.site.inbox().take(&acme.admin).await.link();

    let (mut one, mut two) = (Browser::new(), Browser::new());
    one.open(&link).await.submit(&[("password", "short")]).await.expect(422, "at least 8");
    two.open(&link).await;
    let form = [("password", NEW_PASSWORD)];
    let (one, two) = tokio::join!(one.submit(&form), two.submit(&form));
    assert_eq!((one.status.min(two.status), one.status.max(two.status)), (200, 410));

    thief.open("/account").await.sign_in(&acme.admin).await.expect(422, "not correct");
    app.try_refresh(&tokens).await.expect(400);
    app.userinfo(&tokens.access_token).await.expect(401);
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
    Authenticator::of(&server, &acme.admin).await;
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
async fn the_account_page_changes_profile_password_and_sign_ins() {
    let server = start().await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let mut other = signed_in(&server, "/account", &acme.admin).await;
    let mut ann = signed_in(&server, "/account", &acme.admin).await;
    ann.press("Save profile", &[("name", "<b>Ann</b>"), ("locale", "es")])
        .await
        .expect(200, "Saved");
    assert_eq!((ann.texts("main b").len(), ann.texts("#sign-ins li").len()), (0, 3));
    ann.press("End this sign-in", &[]).await;
    other.open("/account").await.expect(200, "Sign in");
    let claims = app.sign_in(&acme.admin, &[]).await.id();
    assert_eq!((text(&claims["name"]), text(&claims["locale"])), ("<b>Ann</b>", "es"));

    let change = |current| [("current_password", current), ("password", NEW_PASSWORD)];
    ann.press("Change password", &change("wrong")).await.expect(422, "not correct");
    ann.press("Change password", &change(PASSWORD)).await.expect(200, "Saved");
    assert_eq!(ann.texts("#sign-ins li").len(), 1);
}

#[tokio::test]
async fn no_grant_slips_through_a_reset_that_a_stranger_could_not_block() {
    let server = start().await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let thief = signed_in(&server, "/login", &acme.admin).await;
    for _ in 0..6 {
        let form = [("email", acme.admin.as_str()), ("workspace", "nonesuch")];
        thief.clone().open("/password/forgot").await.submit(&form).await.expect(200, "on its way");
    }
    ask_for_reset(&server, &acme.admin).await;
    let mut ann = Browser::new();
    ann.open(&server.site.inbox().take(&acme.admin).await.link()).await;
    ann.submit(&[("password", PASSWORD)]).await.expect(422, "other than your current");
    let steal = async |mut thief: Browser| {
        while thief.open(&app.begin(&[]).url).await.query_param("code").is_some() {}
    };
    let thieves = futures_util::future::join_all(vec![thief; 6].into_iter().map(steal));
    tokio::join!(thieves, ann.submit(&[("password", NEW_PASSWORD)]));
    assert_eq!(server.count_rows("grants").await, 0);
}
