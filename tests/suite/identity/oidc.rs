//! The protocol: what is refused, and how.

use futures_util::future::join_all;

use crate::harness::relying_party::{PendingSignIn, jwt_part};
use crate::harness::*;

struct Scene {
    server: TestServer,
    acme: Tenant,
    application: RelyingParty,
    signed_in: Browser,
}

impl Scene {
    async fn new() -> Self {
        let server = TestServer::start().await;
        let acme = server.tenant_with_admin("Acme", "basic").await;
        let (application, mut signed_in) = (server.relying_party().await, Browser::new());
        signed_in.open(&format!("{}/login", server.url)).await.sign_in(&acme.admin).await;
        Self { server, acme, application, signed_in }
    }

    async fn code(&mut self, parameters: &[(&str, &str)]) -> (String, PendingSignIn) {
        let pending = self.application.begin(parameters);
        (self.signed_in.open(&pending.url).await.query_param("code").unwrap(), pending)
    }
}

async fn redeem(
    client: &RelyingParty,
    code: &str,
    verifier: &str,
    redirect_uri: &str,
) -> ApiResponse {
    let form = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("code_verifier", verifier),
        ("redirect_uri", redirect_uri),
    ];
    client.post("/oauth/token", &form).await
}

const CALLBACK: &str = "http://app.test/callback";

#[tokio::test]
async fn a_wrong_client_or_redirect_uri_is_shown_and_never_followed() {
    let mut scene = Scene::new().await;
    for wrong in [
        ("client_id", "stranger"),
        ("client_id", ""),
        ("redirect_uri", ""),
        ("redirect_uri", "http://evil.test/callback"),
        ("redirect_uri", "http://app.test/callback/"),
        ("redirect_uri", "http://evil.test/.app.test/callback"),
    ] {
        scene.signed_in.open(&scene.application.begin(&[wrong]).url).await.expect(400, wrong.0);
    }
}

#[tokio::test]
async fn other_mistakes_go_back_to_the_application() {
    let mut scene = Scene::new().await;
    for (parameters, error) in [
        (&[("response_type", "token")][..], "unsupported_response_type"),
        (&[("response_type", "")], "invalid_request"),
        (&[("code_challenge_method", "plain")], "invalid_request"),
        (&[("code_challenge", "short")], "invalid_request"),
        (&[("client_id", "spa"), ("code_challenge", "")], "invalid_request"),
        (&[("client_id", "spa"), ("scope", "openid tenantry")], "invalid_scope"),
        (&[("scope", "openid tenantry:resources")], "invalid_scope"),
        (&[("tenant", "nobody")], "invalid_request"),
        (&[("nonce", &"n".repeat(2000))], "invalid_request"),
        (&[("prompt", "none login")], "invalid_request"),
        (&[("prompt", "none"), ("max_age", "0")], "login_required"),
        (&[("request", "a.b.c")], "request_not_supported"),
    ] {
        let url = scene.application.begin(&[parameters, &[("state", "a b&c")]].concat()).url;
        let back = scene.signed_in.open(&url).await;
        assert_eq!(back.query_param("error").as_deref(), Some(error), "{parameters:?}");
        assert_eq!(
            (back.query_param("state").unwrap(), back.query_param("code")),
            ("a b&c".into(), None)
        );
    }
}

#[tokio::test]
async fn a_code_needs_its_client_verifier_and_redirect_uri_within_a_minute() {
    let mut scene = Scene::new().await;
    let (code, PendingSignIn { verifier, .. }) = scene.code(&[]).await;
    let other_client = RelyingParty::discover(&scene.server.url, "spa", None).await;
    for (client, verifier, redirect_uri) in [
        (&other_client, &*verifier, CALLBACK),
        (&scene.application, "", CALLBACK),
        (&scene.application, &"v".repeat(43), CALLBACK),
        (&scene.application, &verifier, "http://acme.app.test/callback"),
    ] {
        redeem(client, &code, verifier, redirect_uri).await.expect_error(400, "invalid_grant");
    }
    for secret in [None, Some("wrong")] {
        let impostor = RelyingParty::discover(&scene.server.url, "app", secret).await;
        redeem(&impostor, &code, &verifier, CALLBACK).await.expect_error(401, "invalid_client");
    }
    let reply = redeem(&scene.application, &code, &verifier, CALLBACK).await;
    assert_eq!((reply.status, reply.headers["cache-control"].to_str().unwrap()), (200, "no-store"));

    let (code, _) = scene.code(&[("code_challenge", "")]).await;
    redeem(&scene.application, &code, &verifier, CALLBACK).await.expect_error(400, "invalid_grant");
    let (code, pending) = scene.code(&[]).await;
    scene.server.advance_clock(TimeDelta::seconds(61));
    redeem(&scene.application, &code, &pending.verifier, CALLBACK)
        .await
        .expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn of_concurrent_uses_of_a_code_one_wins_and_its_refresh_token_ends() {
    let mut scene = Scene::new().await;
    let (code, pending) = scene.code(&[]).await;
    let uses = (0..6).map(|_| redeem(&scene.application, &code, &pending.verifier, CALLBACK));
    let won: Vec<_> =
        join_all(uses).await.into_iter().filter(|reply| reply.status == 200).collect();
    assert_eq!(won.len(), 1);
    let form =
        [("grant_type", "refresh_token"), ("refresh_token", text(&won[0].body["refresh_token"]))];
    scene.application.post("/oauth/token", &form).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn two_tabs_may_refresh_at_once_but_later_reuse_ends_the_grant() {
    let Scene { server, acme, .. } = Scene::new().await;
    let application = RelyingParty::discover(&server.url, "spa", None).await;
    let first = application.sign_in(&acme.admin, &[]).await;
    let (second, _) = tokio::join!(application.refresh(&first), application.refresh(&first));
    assert_ne!(second.refresh_token, first.refresh_token);
    server.relying_party().await.try_refresh(&second).await.expect_error(400, "invalid_grant");

    server.advance_clock(TimeDelta::minutes(1));
    let third = application.refresh(&second).await;
    application.try_refresh(&first).await.expect_error(400, "invalid_grant");
    application.try_refresh(&third).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_tenant_that_is_not_active_gets_no_token() {
    let mut scene = Scene::new().await;
    let tokens = scene.application.sign_in(&scene.acme.admin, &[]).await;
    let (code, pending) = scene.code(&[]).await;
    for status in ["onboarding", "suspended", "offboarding", "deleted"] {
        scene.server.db().write::<()>("UPDATE tenants SET status = $1", &[&status]).await.unwrap();
        let application = &scene.application;
        redeem(application, &code, &pending.verifier, CALLBACK)
            .await
            .expect_error(400, "invalid_grant");
        application.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
        application.userinfo(&tokens.access_token).await.expect_error(401, "invalid_token");
        scene.signed_in.open(&application.begin(&[]).url).await.expect(403, "not available");
    }
}

#[tokio::test]
async fn scopes_decide_the_personal_claims_and_the_audience() {
    let Scene { server, acme, application, .. } = Scene::new().await;
    let bare = application.sign_in(&acme.admin, &[("scope", "openid unheard-of")]).await;
    assert_eq!(jwt_part(&bare.access_token, 0)["typ"], "at+jwt");
    let claims = bare.access();
    assert_eq!((text(&claims["aud"]), text(&claims["scope"])), ("app", "openid"));
    assert_eq!((claims.get("email"), bare.id().get("email")), (None, None));
    let wider = [
        ("grant_type", "refresh_token"),
        ("refresh_token", &bare.refresh_token),
        ("scope", "openid tenantry"),
    ];
    application.post("/oauth/token", &wider).await.expect_error(400, "invalid_scope");

    let for_api = application.sign_in(&acme.admin, &[("scope", "openid tenantry")]).await;
    assert_eq!(for_api.access()["aud"], json!(["app", format!("{}/api/v1", server.url)]));
}

#[tokio::test]
async fn a_client_gets_a_token_for_itself() {
    let server = TestServer::start().await;
    let ask = async |id: &str, secret: &str, scope: &str| {
        let client = RelyingParty::discover(&server.url, id, Some(secret)).await;
        client.post("/oauth/token", &[("grant_type", "client_credentials"), ("scope", scope)]).await
    };
    let claims = |reply: ApiResponse| jwt_part(text(&reply.expect(200)["access_token"]), 1);
    let service = claims(ask("service", "service-secret", "orders:read").await);
    assert_eq!((text(&service["sub"]), text(&service["aud"])), ("service", "orders"));
    assert_eq!((&service["roles"], service.get("tenant_id")), (&json!([]), None));
    ask("service", "service-secret", "tenantry").await.expect_error(400, "invalid_scope");
    ask("app", "app secret+/%", "").await.expect_error(400, "unauthorized_client");

    let api = server.report.api_client.as_ref().unwrap();
    let admin = claims(ask(api.client_id, &api.client_secret, "").await);
    assert_eq!((&admin["roles"], admin.get("tenant_id")), (&json!(["system_admin"]), None));
    assert_eq!(admin["aud"], format!("{}/api/v1", server.url));
    let password_grant =
        server.relying_party().await.post("/oauth/token", &[("grant_type", "password")]).await;
    password_grant.expect_error(400, "unsupported_grant_type");
}

#[tokio::test]
async fn tokens_outlive_a_restart() {
    let Scene { server, acme, application, .. } = Scene::new().await;
    let tokens = application.sign_in(&acme.admin, &[]).await;
    let _server = server.restart(async |site| site).await;
    application.userinfo(&tokens.access_token).await.expect(200);
    assert_eq!(application.refresh(&tokens).await.access()["tenant_id"], acme.id);
}

#[tokio::test]
async fn a_script_on_another_origin_may_call_the_endpoints() {
    let server = TestServer::start().await;
    for route in ["/oauth/token", "/oauth/userinfo"] {
        let preflight = ApiResponse::fetch(
            http().request(reqwest::Method::OPTIONS, format!("{}{route}", server.url)),
        )
        .await;
        assert_eq!(
            (preflight.status, preflight.headers["access-control-allow-origin"].as_bytes()),
            (204, &b"*"[..])
        );
        assert_contains(
            preflight.headers["access-control-allow-headers"].to_str().unwrap(),
            "authorization",
        );
    }
}
