//! Tests of the `webhook` driver, which asks the operator's HTTP service to provision resources.

use crate::harness::api::new_tenant;
use crate::harness::receiver::{ReceivedWebhook, WebhookReceiver};
use crate::harness::*;

const SECRET: &str = "whsec_c2VjcmV0IHNlY3JldCBzZWNyZXQgc2VjcmV0IHNlY3JldA==";

async fn site_with_receiver(placement: &str) -> (Site, WebhookReceiver) {
    let receiver = WebhookReceiver::start().await;
    let config = include_str!("webhook_driver.toml")
        .replace("RECEIVER_URL", &receiver.url)
        .replace("SECRET", SECRET)
        .replace("PLACEMENT", placement);
    (Site::new().await.with_config(&config), receiver)
}

/// Reports the result of a request to its callback URL, as an asynchronous receiver does.
async fn call_back(request: &ReceivedWebhook, body: Value) -> ApiResponse {
    ApiResponse::fetch(http().post(text(&request.body["data"]["callback_url"])).json(&body)).await
}

#[tokio::test]
async fn a_receiver_responds_at_once_and_a_retry_has_the_same_webhook_id() {
    let (site, receiver) = site_with_receiver("silo").await;
    let server = TestServer::start_on(site).await;

    // The responses are taken from the end: first the 503, and then the success.
    let mut responses = vec![
        (200, json!({"outputs": {"host": "acme.test"}, "secrets": {"key": "k"}})),
        (503, json!("later")),
    ];
    receiver.respond_with(move |_| responses.pop().unwrap_or((200, json!({"exists": false}))));
    let acme = server.onboard("Acme", "own").await;
    let requests = receiver.of_type("resource.provision");
    assert_eq!(requests.len(), 2);
    assert!(requests.iter().all(|request| request.is_signed_with(SECRET)));
    assert_eq!(requests[0].headers["webhook-id"], requests[1].headers["webhook-id"]);
    assert_eq!(requests[0].body["data"]["tenant"]["id"], acme.id);
    assert_eq!(server.get_ok(&acme.route("/resources/dns/secrets")).await, json!({"key": "k"}));

    assert_eq!(
        server.offboard(&acme, "completed").await["receipt"]["resources"][0]["verified"],
        true
    );
    assert_eq!(
        receiver.of_type("resource.deprovision")[0].body["data"]["resource"]["outputs"]["host"],
        "acme.test"
    );

    receiver.respond_with(|_| (422, json!("no such zone")));
    let rejected = server.start_onboarding(new_tenant("Other", "own")).await;
    assert_contains(
        text(&server.wait_for_onboarding(&rejected, "failed").await["error"]),
        "422: \"no such zone\"",
    );
}

#[tokio::test]
async fn a_receiver_calls_back_later_even_across_a_restart() {
    let (site, receiver) = site_with_receiver("silo").await;
    receiver.respond_with(|_| (202, Value::Null));
    let server = TestServer::start_on(site).await;
    let acme = server.start_onboarding(new_tenant("Acme", "own")).await;
    let request = receiver.wait_for("resource.provision", 1).await.remove(0);
    let server = server.restart(async |site| site).await;

    let forged = format!("{}/provisioning/callback?token=AAAA", server.url);
    ApiResponse::fetch(http().post(forged).json(&json!({}))).await.expect(404);
    call_back(&request, json!({"output": {}})).await.expect_invalid(&["output"]);
    assert_eq!(server.get_ok(&acme.route("/onboarding")).await["status"], "running");

    call_back(&request, json!({"outputs": {"host": "acme.test"}})).await.expect(204);
    server.wait_for_onboarding(&acme, "completed").await;
    assert_eq!(
        server.get_ok(&acme.route("/resources")).await["items"][0]["outputs"]["host"],
        "acme.test"
    );
    call_back(&request, json!({})).await.expect_error(410, "call_over");
    assert_eq!(receiver.of_type("").len(), 1);
}

#[tokio::test]
async fn a_callback_may_report_a_failure_and_has_a_deadline() {
    let (site, receiver) = site_with_receiver("silo").await;
    receiver.respond_with(|_| (202, Value::Null));
    let server = TestServer::start_on(site).await;
    let acme = server.start_onboarding(new_tenant("Acme", "own")).await;
    call_back(&receiver.wait_for("resource.", 1).await[0], json!({"error": "zone is full"}))
        .await
        .expect(204);
    assert_eq!(server.wait_for_onboarding(&acme, "failed").await["error"], "dns: zone is full");

    server.post_empty(&acme.route("/onboarding/retry")).await.expect(202);
    let waiting =
        async || (server.count_rows("resource_calls WHERE accepted").await == 1).then_some(());
    eventually("the second request to be accepted", waiting).await;
    server.advance_clock(TimeDelta::minutes(11));
    assert_contains(
        text(&server.wait_for_onboarding(&acme, "failed").await["error"]),
        "did not call back within 10m",
    );
    call_back(&receiver.of_type("")[1], json!({})).await.expect_error(410, "call_over");
}

#[tokio::test]
async fn bootstrap_does_not_wait_for_a_pools_callback() {
    let (site, receiver) = site_with_receiver("pool").await;
    receiver.respond_with(|_| (202, Value::Null));
    let server = TestServer::start_on(site).await;
    assert_contains(server.report.changes.join("\n"), "begin to create the pool dns");

    let acme = server.start_onboarding(new_tenant("Acme", "own")).await;
    call_back(&receiver.of_type("")[0], json!({"outputs": {"zone": "z"}})).await.expect(204);
    server.wait_for_onboarding(&acme, "completed").await;
    assert_eq!(server.get_ok(&acme.route("/resources")).await["items"][0]["outputs"]["zone"], "z");
}
