//! Tests of the Prometheus metrics, and of the dashboard and alerts that use them.

use super::*;

/// Starts a node, onboards a tenant and signs its admin in. The last value is the metrics address.
async fn busy_node() -> (Site, ServerProcess, Tenant, String) {
    let address = format!("127.0.0.1:{}", site::free_port());
    let mut site = Site::new().await.set("server.metrics_listen", &address);
    let api = site.bootstrap().await;
    let node = site.serve(&[]).await;
    let acme = api.onboard("Acme", "premium").await;
    let app = accept_invitation(&site, &acme).await;
    app.post("/oauth/introspect", &[("token", &app.sign_in(&acme.admin, &[]).await.access_token)])
        .await;
    (site, node, acme, address)
}

#[tokio::test]
async fn metrics_have_their_own_listener_and_name_no_tenant() {
    let (site, _node, acme, address) = busy_node().await;
    assert_eq!(status_of(&format!("{}/metrics", site.url())).await, 404);
    assert_eq!(status_of(&format!("{}/made-up/acme", site.url())).await, 404);
    let page =
        ApiResponse::fetch(http().get(format!("http://{address}/metrics"))).await.expect(200);
    let page = text(&page);
    for phase in ["redirect", "login_form", "credential_check", "token_validation"] {
        assert_contains(
            page,
            &format!("sign_in_phase_duration_seconds_count{{phase=\"{phase}\"}} 1\n"),
        );
    }

    for step in [
        "TENANT_CREATED",
        "TENANT_PROVISIONED",
        "BILLING_INITIALIZED",
        "USER_CREATED",
        "TENANT_ACTIVATED",
    ] {
        assert_contains(page, &format!("_count{{workflow=\"onboarding\",step=\"{step}\"}} 1\n"));
    }

    assert_contains(page, "_count{integration=\"resource/orders\",outcome=\"ok\"} 1\n");
    assert_contains(page, "tenantry_outbox_jobs{lane=\"billing\",state=\"waiting\"} 0\n");
    assert_contains(page, "tenantry_events_total{type=\"tenant.activated\"} 1\n");
    assert!(!page.contains(&acme.id), "{page}");
    assert!(!page.contains("acme"), "{page}");
}

#[tokio::test]
#[ignore = "needs Prometheus; run tests/full"]
async fn prometheus_has_every_metric_that_the_dashboard_and_the_alerts_name() {
    let (site, _node, _, address) = busy_node().await;
    let port = site::free_port();
    let _prometheus =
        ServerProcess::peer("prometheus", port, &site.path("prometheus"), &[&address]).await;
    wait_for_http_status(&format!("http://127.0.0.1:{port}/-/ready"), 200).await;
    let prometheus_api = async |route: &str, query: &str| {
        let request = http().get(format!("http://127.0.0.1:{port}/api/v1/{route}"));
        ApiResponse::fetch(request.query(&[("query", query)])).await.expect(200)["data"].take()
    };
    let has_series =
        async |query: &str| prometheus_api("query", query).await["result"] != json!([]);
    wait_until("two scrapes", async || has_series("rate(tenantry_events_total[1m])").await).await;

    let file = process::repository().join("infra/monitoring/dashboard.json");
    let dashboard: Value = std::fs::read_to_string(file).unwrap().parse().unwrap();
    let panels =
        dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let rules = prometheus_api("rules", "").await["groups"][0]["rules"].take();
    let mut queries = field_values(&rules, "query");
    assert!(!queries.is_empty(), "Prometheus loaded no alerts");

    for query in panels.flat_map(|panel| field_values(&panel["targets"], "expr")) {
        let expanded = query.replace("$__rate_interval", "1m").replace("$job", "tenantry");
        assert!(has_series(&expanded).await, "nothing for {query}");
        queries.push(query);
    }

    assert!(queries.len() > 20);
    // Each selector must match a series with its labels, not only with its metric name.
    for query in queries {
        for (start, _) in query.match_indices("tenantry_") {
            let rest = &query[start..];
            let end =
                rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(rest.len());
            let end = if rest[end..].starts_with('{') { rest.find('}').unwrap() + 1 } else { end };
            let selector = rest[..end].replace("$job", "tenantry");
            assert!(has_series(&selector).await, "nothing for {selector}");
        }
    }
}
