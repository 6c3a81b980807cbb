//! Tests of the device authorization grant (RFC 8628).

use super::*;

async fn start_device_flow(server: &TestServer) -> (RelyingParty, Value) {
    let device = RelyingParty::discover(&server.url, "mobile", None).await;
    let started = device.post("/oauth/device", &[("scope", "openid")]).await.expect(200);
    (device, started)
}

async fn poll(device: &RelyingParty, started: &Value) -> Value {
    let grant = ("grant_type", "urn:ietf:params:oauth:grant-type:device_code");
    device.post("/oauth/token", &[grant, ("device_code", text(&started["device_code"]))]).await.body
}

#[tokio::test]
async fn a_device_gets_tokens_once_after_the_person_allows_it() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    server.relying_party().await.post("/oauth/device", &[]).await.expect(400);
    let (device, started) = start_device_flow(&server).await;
    assert_eq!(poll(&device, &started).await["error"], "authorization_pending");
    let slowed = async || (poll(&device, &started).await["error"] == "slow_down").then_some(());
    eventually("slow_down", slowed).await;

    let mut ann = Browser::new();
    ann.open(text(&started["verification_uri"])).await;
    ann.submit(&[("user_code", "AAAA-AAAA")]).await.expect(422, "not correct");
    let typed = text(&started["user_code"]).replace('-', " ").to_lowercase();
    ann.submit(&[("user_code", &typed)]).await.expect(200, "mobile asks").press("Allow", &[]).await;

    // Only the browser that pressed Allow can finish the sign-in. A copied link must not work.
    Browser::new().open(ann.url.as_str()).await.sign_in(&acme.admin).await.expect(400, "expired");
    ann.sign_in(&acme.admin).await.expect(200, "Your device is connected");
    let (one, two) = tokio::join!(poll(&device, &started), poll(&device, &started));
    let (won, lost) = if one["error"].is_null() { (one, two) } else { (two, one) };
    assert_eq!(jwt_claims(text(&won["id_token"]))["tenant_id"], acme.id);
    assert_eq!(lost["error"], "invalid_grant");
}

#[tokio::test]
async fn an_approval_is_void_after_sign_out_or_a_stricter_policy() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    for signs_out in [true, false] {
        let (device, started) = start_device_flow(&server).await;
        let mut ann = signed_in(&server, "/login", &acme.admin).await;
        ann.open(text(&started["verification_uri_complete"])).await.submit(&[]).await;
        ann.press("Allow", &[]).await.expect(200, "connected");
        if signs_out {
            ann.open("/login").await.press("Sign out", &[]).await;
        } else {
            set_policy(&server, &acme, json!({"mfa": "required"})).await.expect(200);
        }
        assert_eq!(poll(&device, &started).await["error"], "invalid_grant");
    }
}

#[tokio::test]
async fn a_device_is_told_when_its_request_is_denied_or_expires() {
    let server = start().await;
    let (device, denied) = start_device_flow(&server).await;
    let (_, forgotten) = start_device_flow(&server).await;
    let mut ann = Browser::new();
    ann.open(text(&denied["verification_uri_complete"])).await.submit(&[]).await;
    ann.press("Deny", &[]).await.expect(200, "refused");
    assert_eq!(poll(&device, &denied).await["error"], "access_denied");
    server.advance_clock(TimeDelta::minutes(10));
    assert_eq!(poll(&device, &forgotten).await["error"], "expired_token");
}
