//! Tests of the authorization and token endpoints: which requests they reject, and with which
//! error.

use futures_util::future::join_all;

use crate::harness::relying_party::{PendingSignIn, jwt_claims, jwt_header};
use crate::harness::*;

/// A server with one tenant, an application, and a browser in which the tenant's admin is signed
/// in.
struct Setup {
    server: TestServer,
    acme: Tenant,
    application: RelyingParty,
    signed_in: Browser,
}

impl Setup {
    async fn new() -> Self {
        let server = TestServer::start().await;
        let acme = server.tenant_with_admin("Acme", "basic").await;
        let application = server.relying_party().await;
        let mut signed_in = Browser::new();
        signed_in.open(&format!("{}/login", server.url)).await.sign_in(&acme.admin).await;
        Self { server, acme, application, signed_in }
    }

    /// Gets an authorization code with the signed-in browser.
    async fn new_code(&mut self, parameters: &[(&str, &str)]) -> (String, PendingSignIn) {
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
async fn a_wrong_client_or_redirect_uri_shows_an_error_and_never_redirects() {
    let mut setup = Setup::new().await;
    for wrong in [
        ("client_id", "stranger"),
        ("client_id", ""),
        ("redirect_uri", ""),
        ("redirect_uri", "http://evil.test/callback"),
        ("redirect_uri", "http://app.test/callback/"),
        ("redirect_uri", "http://evil.test/.app.test/callback"),
    ] {
        setup.signed_in.open(&setup.application.begin(&[wrong]).url).await.expect(400, wrong.0);
    }
}

#[tokio::test]
async fn other_invalid_requests_redirect_to_the_application_with_an_error() {
    let mut setup = Setup::new().await;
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
        let url = setup.application.begin(&[parameters, &[("state", "a b&c")]].concat()).url;
        let returned = setup.signed_in.open(&url).await;
        assert_eq!(returned.query_param("error").as_deref(), Some(error), "{parameters:?}");
        assert_eq!(returned.query_param("state").unwrap(), "a b&c");
        assert_eq!(returned.query_param("code"), None);
    }
}

#[tokio::test]
async fn a_code_needs_its_client_verifier_and_redirect_uri_within_a_minute() {
    let mut setup = Setup::new().await;
    let (code, PendingSignIn { verifier, .. }) = setup.new_code(&[]).await;
    let other_client = RelyingParty::discover(&setup.server.url, "spa", None).await;
    for (client, verifier, redirect_uri) in [
        (&other_client, &*verifier, CALLBACK),
        (&setup.application, "", CALLBACK),
        (&setup.application, &"v".repeat(43), CALLBACK),
        (&setup.application, &verifier, "http://acme.app.test/callback"),
    ] {
        redeem(client, &code, verifier, redirect_uri).await.expect_error(400, "invalid_grant");
    }

    for secret in [None, Some("wrong")] {
        let impostor = RelyingParty::discover(&setup.server.url, "app", secret).await;
        redeem(&impostor, &code, &verifier, CALLBACK).await.expect_error(401, "invalid_client");
    }

    let response = redeem(&setup.application, &code, &verifier, CALLBACK).await;
    assert_eq!(response.status, 200);
    assert_eq!(response.headers["cache-control"].to_str().unwrap(), "no-store");

    let (code, _) = setup.new_code(&[("code_challenge", "")]).await;
    redeem(&setup.application, &code, &verifier, CALLBACK).await.expect_error(400, "invalid_grant");
    let (code, pending) = setup.new_code(&[]).await;
    setup.server.advance_clock(TimeDelta::seconds(61));
    redeem(&setup.application, &code, &pending.verifier, CALLBACK)
        .await
        .expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn one_concurrent_use_of_a_code_succeeds_and_the_reuse_revokes_its_refresh_token() {
    let mut setup = Setup::new().await;
    let (code, pending) = setup.new_code(&[]).await;
    let uses = (0..6).map(|_| redeem(&setup.application, &code, &pending.verifier, CALLBACK));
    let succeeded: Vec<_> =
        join_all(uses).await.into_iter().filter(|response| response.status == 200).collect();
    assert_eq!(succeeded.len(), 1);

    let form = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&succeeded[0].body["refresh_token"])),
    ];
    setup.application.post("/oauth/token", &form).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn two_tabs_may_refresh_at_once_but_later_reuse_ends_the_grant() {
    let Setup { server, acme, .. } = Setup::new().await;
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
    let mut setup = Setup::new().await;
    let tokens = setup.application.sign_in(&setup.acme.admin, &[]).await;
    let (code, pending) = setup.new_code(&[]).await;
    for status in ["onboarding", "suspended", "offboarding", "deleted"] {
        setup.server.db().write::<()>("UPDATE tenants SET status = $1", &[&status]).await.unwrap();
        let application = &setup.application;
        redeem(application, &code, &pending.verifier, CALLBACK)
            .await
            .expect_error(400, "invalid_grant");
        application.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
        application.userinfo(&tokens.access_token).await.expect_error(401, "invalid_token");
        setup.signed_in.open(&application.begin(&[]).url).await.expect(403, "not available");
    }
}

#[tokio::test]
async fn scopes_decide_the_personal_claims_and_the_audience() {
    let Setup { server, acme, application, .. } = Setup::new().await;
    let minimal = application.sign_in(&acme.admin, &[("scope", "openid unheard-of")]).await;
    assert_eq!(jwt_header(&minimal.access_token)["typ"], "at+jwt");
    let claims = minimal.access();
    assert_eq!(text(&claims["aud"]), "app");
    assert_eq!(text(&claims["scope"]), "openid");
    assert_eq!(claims.get("email"), None);
    assert_eq!(minimal.id().get("email"), None);

    let wider = [
        ("grant_type", "refresh_token"),
        ("refresh_token", &minimal.refresh_token),
        ("scope", "openid tenantry"),
    ];
    application.post("/oauth/token", &wider).await.expect_error(400, "invalid_scope");

    let for_api = application.sign_in(&acme.admin, &[("scope", "openid tenantry")]).await;
    assert_eq!(for_api.access()["aud"], json!(["app", format!("{}/api/v1", server.url)]));
}

#[tokio::test]
async fn a_client_gets_a_token_for_itself() {
    let server = TestServer::start().await;
    let request_token = async |id: &str, secret: &str, scope: &str| {
        let client = RelyingParty::discover(&server.url, id, Some(secret)).await;
        client.post("/oauth/token", &[("grant_type", "client_credentials"), ("scope", scope)]).await
    };
    let claims = |response: ApiResponse| jwt_claims(text(&response.expect(200)["access_token"]));
    let service = claims(request_token("service", "service-secret", "orders:read").await);
    assert_eq!(text(&service["sub"]), "service");
    assert_eq!(text(&service["aud"]), "orders");
    assert_eq!(service["roles"], json!([]));
    assert_eq!(service.get("tenant_id"), None);
    request_token("service", "service-secret", "tenantry").await.expect_error(400, "invalid_scope");
    request_token("app", "app secret+/%", "").await.expect_error(400, "unauthorized_client");

    let api = server.report.api_client.as_ref().unwrap();
    let admin = claims(request_token(api.client_id, &api.client_secret, "").await);
    assert_eq!(admin["roles"], json!(["system_admin"]));
    assert_eq!(admin.get("tenant_id"), None);
    assert_eq!(admin["aud"], format!("{}/api/v1", server.url));

    let password_grant =
        server.relying_party().await.post("/oauth/token", &[("grant_type", "password")]).await;
    password_grant.expect_error(400, "unsupported_grant_type");
}

#[tokio::test]
async fn tokens_survive_a_restart() {
    let Setup { server, acme, application, .. } = Setup::new().await;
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
        assert_eq!(preflight.status, 204);
        assert_eq!(preflight.headers["access-control-allow-origin"].as_bytes(), &b"*"[..]);
        assert_contains(
            preflight.headers["access-control-allow-headers"].to_str().unwrap(),
            "authorization",
        );
    }
}
