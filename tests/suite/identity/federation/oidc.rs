//! Tests of OpenID Connect connections.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

pub async fn start_provider(sso: &SsoSetup, port: u16) -> ServerProcess {
    let callback = format!("{}/callback", sso.connection_url());
    ServerProcess::peer("oidc-idp", port, &sso.server.site.path("oidc"), &[&callback]).await
}

pub fn connection(port: u16) -> Value {
    let issuer = format!("http://127.0.0.1:{port}");
    json!({"name": "corp", "type": "oidc", "issuer": issuer, "client_id": "tenantry",
        "client_secret": "a secret+/%"})
}

#[tokio::test]
#[ignore = "needs oidc-provider; run tests/full"]
async fn sign_in_through_oidc_provider_survives_a_change_of_its_signing_key() {
    let sso = SsoSetup::new("pooled").await;
    let port = site::free_port();
    sso.create_connection(connection(port)).await;
    sso.open_sso().await.expect(503, "corp is unavailable");
    let mut subjects = Vec::new();

    // The provider creates a new signing key each time it starts.
    for _ in 0..2 {
        let mut provider = start_provider(&sso, port).await;
        let (pending, mut alice) = sso.begin().await;
        alice
            .press("Sign-in", &[("login", "alice"), ("password", "x")])
            .await
            .press("Continue", &[])
            .await;
        let claims = sso.finish(pending, &alice).await.id();
        assert_eq!(claims["name"], "Alice Adams");
        assert_eq!(claims["groups"], json!(["finance", "hr"]));
        subjects.push(claims["sub"].clone());
        provider.stop(Signal::TERM).await;
    }
    assert_eq!(subjects[0], subjects[1]);
}

#[tokio::test]
async fn an_id_token_that_is_not_for_this_sign_in_is_refused() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let cases = [
        (json!({"nonce": "another"}), "nonce"),
        (json!({"aud": "them"}), "audience"),
        (json!({"aud": ["us", "them"], "azp": "them"}), "azp"),
        (json!({"exp": 1000}), "expired"),
        (json!({"iss": provider.issuer().trim_end_matches('/')}), "issuer"),
    ];
    for (claims, cause) in cases {
        provider.set_claims(merge(json!({"sub": "1"}), claims));
        sso.open_sso().await.expect(403, cause);
    }

    provider.set_claims(json!({"sub": "1"}));
    sso.update_connection(json!({"client_secret": "another secret"})).await;
    sso.open_sso().await.expect(403, "ignature");
    let without_slash = provider.issuer().trim_end_matches('/').to_owned();
    sso.update_connection(merge(provider.connection(), json!({"issuer": without_slash}))).await;
    sso.open_sso().await.expect(403, "unexpected issuer");
    assert_eq!(sso.server.count_rows("external_identities").await, 0);
}

#[tokio::test]
async fn a_callback_works_once_in_its_own_browser_and_at_its_own_route() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    sso.create_connection(merge(provider.connection(), json!({"name": "second"}))).await;
    let pending = sso.app.begin(&[("tenant", "acme")]);
    let mut ann = Browser::new();
    ann.open(&pending.url).await;
    let start =
        format!("{}/login/sso?connection=corp&request={}", sso.server.url, ann.field("request"));
    let cookie = format!("tenantry_csrf={}", ann.cookies["tenantry_csrf"]);
    let to_provider = ApiResponse::fetch(http().get(start).header("cookie", cookie)).await;
    let from_provider =
        ApiResponse::fetch(http().get(to_provider.headers["location"].to_str().unwrap())).await;
    let callback = from_provider.headers["location"].to_str().unwrap();

    Browser::new().open(callback).await.expect(400, "expired");
    ann.open(&callback.replace("/corp/", "/second/")).await.expect(400, "expired");
    ann.open(callback).await;
    sso.finish(pending, &ann).await;
    ann.open(callback).await.expect(400, "expired");
}
