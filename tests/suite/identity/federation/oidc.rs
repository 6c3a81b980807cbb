//! OpenID Connect providers.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

pub async fn start_provider(stage: &Stage, port: u16) -> ServerProcess {
    let callback = format!("{}/callback", stage.base());
    ServerProcess::peer("oidc-idp", port, &stage.server.site.path("oidc"), &[&callback]).await
}

pub fn connection(port: u16) -> Value {
    let issuer = format!("http://127.0.0.1:{port}");
    json!({"name": "corp", "type": "oidc", "issuer": issuer, "client_id": "tenantry",
        "client_secret": "a secret+/%"})
}

#[tokio::test]
#[ignore = "needs oidc-provider; run tests/full"]
async fn oidc_provider_signs_in_across_a_change_of_key() {
    let (stage, port) = (Stage::new("pooled").await, site::free_port());
    stage.connect(connection(port)).await;
    stage.begin().await.1.expect(503, "corp is unavailable");
    let mut subjects = Vec::new();
    for _ in 0..2 {
        let mut provider = start_provider(&stage, port).await;
        let (pending, mut alice) = stage.begin().await;
        alice
            .press("Sign-in", &[("login", "alice"), ("password", "x")])
            .await
            .press("Continue", &[])
            .await;
        let claims = stage.finish(pending, &alice).await.id();
        assert_eq!(
            (&claims["name"], &claims["groups"]),
            (&json!("Alice Adams"), &json!(["finance", "hr"]))
        );
        subjects.push(claims["sub"].clone());
        provider.stop(Signal::TERM).await;
    }
    assert_eq!(subjects[0], subjects[1]);
}

#[tokio::test]
async fn an_id_token_that_is_not_for_this_sign_in_is_refused() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let cases = [
        (json!({"nonce": "another"}), "nonce"),
        (json!({"aud": "them"}), "audience"),
        (json!({"aud": ["us", "them"], "azp": "them"}), "azp"),
        (json!({"exp": 1000}), "expired"),
        (json!({"iss": provider.issuer().trim_end_matches('/')}), "issuer"),
    ];
    for (claims, cause) in cases {
        provider.set_claims(merge(json!({"sub": "1"}), claims));
        stage.begin().await.1.expect(403, cause);
    }
    provider.set_claims(json!({"sub": "1"}));
    stage.change(json!({"client_secret": "another secret"})).await;
    stage.begin().await.1.expect(403, "ignature");
    let bare = provider.issuer().trim_end_matches('/').to_owned();
    stage.change(merge(provider.connection(), json!({"issuer": bare}))).await;
    stage.begin().await.1.expect(403, "unexpected issuer");
    assert_eq!(stage.server.count_rows("external_identities").await, 0);
}

#[tokio::test]
async fn a_callback_works_once_in_its_own_browser_and_at_its_own_route() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    stage.connect(merge(provider.connection(), json!({"name": "second"}))).await;
    let (pending, mut ann) = (stage.app.begin(&[("tenant", "acme")]), Browser::new());
    ann.open(&pending.url).await;
    let start =
        format!("{}/login/sso?connection=corp&request={}", stage.server.url, ann.field("request"));
    let cookie = format!("tenantry_csrf={}", ann.cookies["tenantry_csrf"]);
    let to_provider = ApiResponse::fetch(http().get(start).header("cookie", cookie)).await;
    let back =
        ApiResponse::fetch(http().get(to_provider.headers["location"].to_str().unwrap())).await;
    let callback = back.headers["location"].to_str().unwrap();

    Browser::new().open(callback).await.expect(400, "expired");
    ann.open(&callback.replace("/corp/", "/second/")).await.expect(400, "expired");
    ann.open(callback).await;
    stage.finish(pending, &ann).await;
    ann.open(callback).await.expect(400, "expired");
}
