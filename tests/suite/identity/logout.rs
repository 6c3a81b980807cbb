//! Tests of introspection, revocation, logout, `form_post` and the server's metadata.

use super::*;

#[tokio::test]
async fn only_a_tokens_audience_can_introspect_it() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let service = RelyingParty::discover(&server.url, "service", Some("service-secret")).await;
    let spa = RelyingParty::discover(&server.url, "spa", None).await;
    let tokens = app.sign_in(&acme.admin, &[]).await;
    let inactive = json!({"active": false});
    for token in [&tokens.access_token, &tokens.refresh_token] {
        let introspection = introspect(&app, token).await;
        assert_eq!(introspection["active"], true);
        assert_eq!(introspection["tenant_id"], acme.id);
        assert_eq!(introspect(&service, token).await, inactive);
        spa.post("/oauth/introspect", &[("token", token)]).await.expect(401);
        server.post_empty(&acme.route("/suspend")).await.expect(200);
        assert_eq!(introspect(&app, token).await, inactive);
        server.post_empty(&acme.route("/resume")).await.expect(200);
    }

    for other in [&tokens.id_token, "nonsense", "a.b.c"] {
        assert_eq!(introspect(&app, other).await, inactive);
    }
}

#[tokio::test]
async fn revoking_ends_an_access_token_or_a_whole_grant() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let spa = RelyingParty::discover(&server.url, "spa", None).await;
    let first = app.sign_in(&acme.admin, &[]).await;
    for token in [&first.access_token, &first.refresh_token, "unknown"] {
        spa.post("/oauth/revoke", &[("token", token)]).await.expect(200);
    }
    app.userinfo(&first.access_token).await.expect(200);
    app.post("/oauth/revoke", &[("token", &first.access_token)]).await.expect(200);
    app.userinfo(&first.access_token).await.expect(401);

    let second = app.refresh(&first).await;
    app.post("/oauth/revoke", &[("token", &second.refresh_token)]).await.expect(200);
    app.try_refresh(&second).await.expect(400);
    app.userinfo(&second.access_token).await.expect(401);
}

#[tokio::test]
async fn reusing_a_code_revokes_its_access_token() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let pending = app.begin(&[]);
    let mut ann = Browser::new();
    let code = ann.open(&pending.url).await.sign_in(&acme.admin).await.query_param("code").unwrap();
    let verifier = pending.verifier.clone();
    let tokens = app.finish(pending, &ann.url).await;
    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("code_verifier", &verifier),
        ("redirect_uri", "http://app.test/callback"),
    ];
    app.post("/oauth/token", &form).await.expect(400);
    app.userinfo(&tokens.access_token).await.expect(401);
}

/// Gets tokens with the browser's existing session.
async fn tokens_in(browser: &mut Browser, app: &RelyingParty, scope: &str) -> Tokens {
    let pending = app.begin(&[("scope", scope)]);
    browser.open(&pending.url).await;
    app.finish(pending, &browser.url).await
}

#[tokio::test]
async fn logout_ends_the_session_and_all_its_grants_except_offline_ones() {
    use openidconnect::{LogoutRequest, PostLogoutRedirectUrl, ProviderMetadataWithLogout};
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let mut ann = signed_in(&server, "/login", &acme.admin).await;
    let online = tokens_in(&mut ann, &app, "openid").await;
    let sibling = tokens_in(&mut ann, &app, "openid").await;
    ann.open(&format!("{}/login?next=/account", server.url)).await.sign_in(&acme.admin).await;
    let offline = tokens_in(&mut ann, &app, "openid offline_access").await;

    let issuer = openidconnect::IssuerUrl::new(server.url.clone()).unwrap();
    let metadata =
        ProviderMetadataWithLogout::discover_async(issuer, &relying_party::transport).await;
    let endpoint = metadata.unwrap().additional_metadata().end_session_endpoint.clone().unwrap();
    let hint: openidconnect::core::CoreIdToken = online.id_token.parse().unwrap();
    let logout = |to: &str| {
        LogoutRequest::from(endpoint.clone())
            .set_id_token_hint(&hint)
            .set_post_logout_redirect_uri(PostLogoutRedirectUrl::new(to.into()).unwrap())
            .set_state(openidconnect::CsrfToken::new("s 1".into()))
            .http_get_url()
    };
    ann.open(logout("http://evil.test/").as_str()).await.expect(400, "not registered");

    server.advance_clock(TimeDelta::hours(1));
    ann.open(logout("http://app.test/callback").as_str()).await;
    assert_eq!(ann.url.as_str(), "http://app.test/callback?state=s+1");
    ann.open(&app.begin(&[]).url).await.expect(200, "Sign in");
    for (tokens, status) in [(online, 400), (sibling, 400), (offline, 200)] {
        app.try_refresh(&tokens).await.expect(status);
    }
}

#[tokio::test]
async fn logout_without_a_hint_asks_first() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let mut ann = signed_in(&server, "/login", &acme.admin).await;
    ann.open("/oauth/logout?id_token_hint=a.b.c").await.expect(400, "id_token_hint");

    let endpoint = ann.url.join("/oauth/logout").unwrap();
    ann.navigate(Method::POST, endpoint, Vec::new()).await.expect(200, "Do you want to sign out?");
    ann.clone().open("/account").await.expect(200, "Your account");
    ann.submit(&[]).await.expect(200, "You are signed out");
    ann.open("/account").await.expect(200, "Sign in");
}

#[tokio::test]
async fn an_id_token_hint_must_match_the_signed_in_user() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    let mut ann = signed_in(&server, "/login", &acme.admin).await;
    for (email, error) in [(&*acme.admin, None), ("bob@acme.test", Some("login_required"))] {
        let hint = app.sign_in(email, &[]).await.id_token;
        ann.open(&app.begin(&[("prompt", "none"), ("id_token_hint", &hint)]).url).await;
        assert_eq!(ann.query_param("error").as_deref(), error);
        let mut new_browser = Browser::new();
        new_browser
            .open(&app.begin(&[("id_token_hint", &hint)]).url)
            .await
            .sign_in(&acme.admin)
            .await;
        assert_eq!(new_browser.query_param("error").as_deref(), error);
    }
}

#[tokio::test]
async fn form_post_returns_the_response_in_escaped_form_fields() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let mut ann = signed_in(&server, "/login", &acme.admin).await;
    ann.open(&app.begin(&[("response_mode", "form_post"), ("state", "\"><b>")]).url).await;
    let form = "form[method=post][action='http://app.test/callback']";
    let fields = ["[name=code]", "[name=iss]", "[name=state][value='\"><b>']"];
    assert_eq!(fields.map(|field| ann.texts(&format!("{form} {field}")).len()), [1; 3]);
    ann.open(&app.begin(&[("response_mode", "form_post"), ("response_type", "token")]).url).await;
    assert_eq!(ann.texts(&format!("{form} [name=error]")).len(), 1);
}

#[tokio::test]
async fn the_metadata_is_where_rfc_8414_looks_for_it() {
    let site = site().await;
    let root = site.url();
    let _server =
        TestServer::start_on(site.set("server.public_url", &format!("{root}/auth"))).await;
    let request = http().get(format!("{root}/.well-known/oauth-authorization-server/auth"));
    assert_eq!(ApiResponse::fetch(request).await.expect(200)["issuer"], format!("{root}/auth"));
}
