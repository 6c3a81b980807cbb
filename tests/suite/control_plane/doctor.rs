//! Tests of `tenantry doctor` and of JSON logs, with the real binary.

use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum::{Json, Router};

use crate::harness::process::ServerProcess;
use crate::harness::*;

/// Runs doctor, asserts its exit code, and returns an object that maps each check's subject to
/// `status: detail (advice)`.
async fn doctor(site: &Site, exit: i32) -> Value {
    let report: Value =
        site.run(&["doctor", "--json"]).await.expect_exit(exit).stdout.parse().unwrap();
    let line = |check: &Value| {
        format!("{}: {} ({})", text(&check["status"]), text(&check["detail"]), check["advice"])
    };
    report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|check| (text(&check["subject"]), line(check)))
        .collect()
}

#[tokio::test]
async fn doctor_reports_a_missing_bootstrap_a_healthy_installation_and_config_drift() {
    let site = Site::new().await;
    let checks = doctor(&site, 1).await;
    assert_contains(text(&checks["database"]), "tenantry bootstrap");
    assert_contains(text(&checks["public URL"]), "start `tenantry serve`");
    assert!(!site.path("data").exists());

    let server = TestServer::start_on(site).await;
    server.onboard("Acme", "premium").await;
    let checks = doctor(&server.site, 0).await;
    for subject in
        ["config", "database", "baseline", "clock", "resource orders", "billing", "public URL"]
    {
        assert!(text(&checks[subject]).starts_with("ok"), "{subject}: {checks}");
    }
    assert_contains(server.site.run(&["doctor"]).await.expect_exit(0).stdout, "set mail.smtp_url");

    server.site.write("orders/0002_more.sql", "ALTER TABLE orders ADD note TEXT");
    server.site.edit_config("[tiers.premium]", "[tiers.gold]");
    let checks = doctor(&server.site, 1).await;
    assert_contains(text(&checks["baseline"]), "pool orders to version 2");
    assert_contains(text(&checks["tier premium"]), "active tenants: 1");
}

#[tokio::test]
async fn doctor_names_each_service_that_is_unreachable_or_belongs_to_another_installation() {
    let other = TestServer::start().await;
    let closed_port = site::free_port();
    let config =
        include_str!("unreachable_resources.toml").replace("PORT", &closed_port.to_string());
    let mut site = Site::new().await.with_config(&config);
    site.bootstrap().await;
    let site = site
        .set("mail.smtp_url", &format!("smtp://127.0.0.1:{closed_port}"))
        .set("server.public_url", &other.url);
    let checks = doctor(&site, 1).await;
    for subject in ["resource script", "resource hook", "resource db", "mail", "public URL"] {
        assert!(text(&checks[subject]).starts_with("failed"), "{subject}: {checks}");
    }
    assert!(text(&checks["resource shell"]).starts_with("ok"));
    assert!(!checks.to_string().contains("hunter2"));
    assert_contains(text(&checks["public URL"]), "another installation");
}

#[tokio::test]
async fn doctor_checks_the_stripe_key_and_each_price() {
    let stripe_error =
        |status, message: &str| (status, Json(json!({"error": {"message": message}})));
    let customers =
        async move |headers: HeaderMap| match headers["authorization"] == "Bearer sk_right" {
            true => (StatusCode::OK, Json(json!({"data": []}))),
            false => stripe_error(StatusCode::UNAUTHORIZED, "Invalid API Key provided"),
        };
    let price = async move |Path(id): Path<String>| match id.as_str() {
        "price_premium" => {
            (StatusCode::OK, Json(json!({"active": true, "recurring": {"interval": "month"}})))
        }
        "once" | "old" => {
            (StatusCode::OK, Json(json!({"active": id == "once", "recurring": null})))
        }
        _ => stripe_error(StatusCode::NOT_FOUND, "No such price"),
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

    let checks = doctor(&site.set("billing.api_key", "sk_right"), 1).await;
    assert_contains(text(&checks["billing"]), "billing.webhook_secret");
    for (tier, expected) in
        [("premium", "ok"), ("once", "paid once"), ("old", "archived"), ("typo", "No such price")]
    {
        assert_contains(text(&checks[format!("price of {tier}")]), expected);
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

    wait_until("its line", async || server.log().contains("abc-1")).await;
    for line in server.log().lines() {
        assert!(line.parse::<Value>().is_ok_and(|line| line["message"].is_string()), "{line}");
    }
}
