//! `tenantry doctor`, through the real binary.

use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum::{Json, Router};

use crate::harness::process::ServerProcess;
use crate::harness::*;

/// Each finding as `status: detail (advice)`, by subject.
async fn doctor(site: &Site, exit: i32) -> Value {
    let report: Value =
        site.run(&["doctor", "--json"]).await.expect_exit(exit).stdout.parse().unwrap();
    let line = |one: &Value| {
        format!("{}: {} ({})", text(&one["status"]), text(&one["detail"]), one["advice"])
    };
    report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| (text(&one["subject"]), line(one)))
        .collect()
}

#[tokio::test]
async fn it_follows_an_installation_from_nothing_to_health_and_into_drift() {
    let site = Site::new().await;
    let found = doctor(&site, 1).await;
    assert_contains(text(&found["database"]), "tenantry bootstrap");
    assert_contains(text(&found["public URL"]), "start `tenantry serve`");
    assert!(!site.path("data").exists());

    let server = TestServer::start_on(site).await;
    server.onboard("Acme", "premium").await;
    let found = doctor(&server.site, 0).await;
    for subject in
        ["config", "database", "baseline", "clock", "resource orders", "billing", "public URL"]
    {
        assert!(text(&found[subject]).starts_with("ok"), "{subject}: {found}");
    }
    assert_contains(server.site.run(&["doctor"]).await.expect_exit(0).stdout, "set mail.smtp_url");

    server.site.write("orders/0002_more.sql", "ALTER TABLE orders ADD note TEXT");
    server.site.edit_config("[tiers.premium]", "[tiers.gold]");
    let found = doctor(&server.site, 1).await;
    assert_contains(text(&found["baseline"]), "pool orders to version 2");
    assert_contains(text(&found["tier premium"]), "active tenants: 1");
}

#[tokio::test]
async fn it_names_each_service_that_is_not_there_or_not_ours() {
    let (other, closed) = (TestServer::start().await, site::free_port());
    let secret = "whsec_MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5";
    let mut site = Site::new().await.with_config(&format!(
        "[resources.script]\ndriver = 'command'\ncommand = ['./absent']\n\
         [resources.shell]\ndriver = 'command'\ncommand = ['sh']\n\
         [resources.hook]\ndriver = 'webhook'\nurl = 'http://127.0.0.1:{closed}/'\nsecret = \
         '{secret}'\n\
         [resources.db]\ndriver = 'postgres'\nurl = 'postgres://us:hunter2@127.0.0.1:{closed}/db'\n"
    ));
    site.bootstrap().await;
    let site = site
        .set("mail.smtp_url", &format!("smtp://127.0.0.1:{closed}"))
        .set("server.public_url", &other.url);
    let found = doctor(&site, 1).await;
    for subject in ["resource script", "resource hook", "resource db", "mail", "public URL"] {
        assert!(text(&found[subject]).starts_with("failed"), "{subject}: {found}");
    }
    assert!(
        text(&found["resource shell"]).starts_with("ok") && !found.to_string().contains("hunter2")
    );
    assert_contains(text(&found["public URL"]), "another installation");
}

#[tokio::test]
async fn it_checks_the_stripe_key_and_each_price() {
    let refusal = |status, why: &str| (status, Json(json!({"error": {"message": why}})));
    let customers =
        async move |headers: HeaderMap| match headers["authorization"] == "Bearer sk_right" {
            true => (StatusCode::OK, Json(json!({"data": []}))),
            false => refusal(StatusCode::UNAUTHORIZED, "Invalid API Key provided"),
        };
    let price = async move |Path(id): Path<String>| match id.as_str() {
        "price_premium" => {
            (StatusCode::OK, Json(json!({"active": true, "recurring": {"interval": "month"}})))
        }
        "once" | "old" => {
            (StatusCode::OK, Json(json!({"active": id == "once", "recurring": null})))
        }
        _ => refusal(StatusCode::NOT_FOUND, "No such price"),
    };
    let stripe = serve(
        Router::new().route("/v1/customers", get(customers)).route("/v1/prices/{id}", get(price)),
    )
    .await;
    let tiers =
        ["once", "old", "typo"].map(|name| format!("[tiers.{name}]\nprice = '{name}'\n")).concat();
    let billing =
        format!("[billing]\nprovider = 'stripe'\napi_key = 'sk_wrong'\napi_base = '{stripe}'\n");
    let site = Site::new().await.with_config(&(tiers + &billing));
    assert_contains(text(&doctor(&site, 1).await["billing"]), "Invalid API Key");

    let found = doctor(&site.set("billing.api_key", "sk_right"), 1).await;
    assert_contains(text(&found["billing"]), "billing.webhook_secret");
    for (tier, says) in
        [("premium", "ok"), ("once", "paid once"), ("old", "archived"), ("typo", "No such price")]
    {
        assert_contains(text(&found[format!("price of {tier}")]), says);
    }
}

#[tokio::test]
async fn logs_can_be_json_with_the_requests_id() {
    let mut site = Site::new().await;
    site.bootstrap().await;
    let mut command = site.command(&["serve", "--log-format", "json"]);
    command.env("TENANTRY_LOG", "info");
    let server = ServerProcess::start(command, site.port, site.path("log")).await;
    let request =
        http().post(format!("{}/api/v1/tenants", site.url())).header("x-request-id", "abc-1");
    ApiResponse::fetch(request).await.expect(401);
    eventually("its line", async || server.log().contains("abc-1").then_some(())).await;
    for line in server.log().lines() {
        assert!(line.parse::<Value>().is_ok_and(|line| line["message"].is_string()), "{line}");
    }
}
