//! Tests of OTLP traces, and of the trace fields in the JSON log.

use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::HeaderMap;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

use super::*;

const TRACE_ID: &str = "0af7651916cd43dd8448eb211c80319c";

/// Starts an OTLP collector. Returns its URL and the spans that it receives.
async fn start_collector() -> (String, Arc<Mutex<Vec<Span>>>) {
    let spans = Arc::<Mutex<Vec<Span>>>::default();
    let shared = spans.clone();
    let handler = async move |headers: HeaderMap, body: Bytes| {
        assert_eq!(headers["x-key"], "a%20b");
        let resources = ExportTraceServiceRequest::decode(body).unwrap().resource_spans;
        let scopes = resources.into_iter().flat_map(|resource| resource.scope_spans);
        shared.lock().unwrap().extend(scopes.flat_map(|scope| scope.spans));
    };
    (serve(axum::Router::new().route("/v1/traces", axum::routing::post(handler))).await, spans)
}

#[tokio::test]
async fn one_trace_follows_an_onboarding_across_nodes_jobs_and_a_retry() {
    let (url, spans) = start_collector().await;
    let port = site::free_port();
    let site = Site::new().await.set("tracing.otlp_endpoint", &url);
    let mut site = site.with_config("[tracing.otlp_headers]\nx-key = 'a%20b'");
    let api = site.bootstrap().await;
    let mut command = site.command(&["serve", "--only", "worker", "--log-format", "json"]);
    command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
    let mut worker = ServerProcess::start(command, port, site.path("worker.log")).await;
    let mut api_node = site.serve(&["--only", "api"]).await;

    site.write("orders/0002_broken.sql", "nonsense");
    let request =
        api.request(reqwest::Method::POST, "/tenants").json(&new_tenant("Acme", "premium"));
    let request = request.header("traceparent", format!("00-{TRACE_ID}-b7ad6b7169203331-01"));
    let tenant = api.send(request.header("x-request-id", "the-request")).await.expect(202);
    let route = format!("/tenants/{}/onboarding", text(&tenant["id"]));
    api.wait_for_status(&route, "failed").await;
    site.write("orders/0002_broken.sql", "");
    api.post_empty(&format!("{route}/retry")).await.expect(202);
    site.inbox().take("admin@xacme.test").await;
    tokio::join!(api_node.stop(Signal::TERM), worker.stop(Signal::TERM));

    let mut spans = spans.lock().unwrap().clone();
    spans.retain(|span| hex::encode(&span.trace_id) == TRACE_ID);
    let names: Vec<_> = spans.iter().map(|span| span.name.as_str()).collect();
    let other_spans = ["POST /api/v1/tenants", "workflow.advance", "resource.operate", "mail.send"];
    for name in other_spans.into_iter().chain(ONBOARDING_STATES) {
        assert!(names.contains(&name), "no {name} in {names:?}");
    }
    let is_root = |span: &&Span| spans.iter().all(|other| other.span_id != span.parent_span_id);
    let roots: Vec<_> = spans.iter().filter(is_root).map(|span| span.name.as_str()).collect();
    assert!(!roots.is_empty(), "the trace has no root span");
    assert!(roots.iter().all(|name| *name == "POST /api/v1/tenants"), "{roots:?}");

    let lines: Vec<Value> = worker.log().lines().map(|line| line.parse().unwrap()).collect();
    let failure = lines.iter().find(|line| line["message"] == "onboarding failed").unwrap();
    assert_eq!(failure["span"]["request_id"], "the-request");
    assert_eq!(failure["span"]["tenant_id"], tenant["id"]);
}
