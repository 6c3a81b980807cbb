//! Where a tenant's addresses may lead. Every server here is the test's own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;

use super::*;

/// A listener that counts who comes.
async fn counter(address: &str) -> (u16, Arc<AtomicUsize>) {
    let listener = tokio::net::TcpListener::bind((address, 0)).await.unwrap();
    let (port, count) = (listener.local_addr().unwrap().port(), Arc::new(AtomicUsize::new(0)));
    let own = count.clone();
    tokio::spawn(async move {
        while listener.accept().await.is_ok() {
            own.fetch_add(1, Ordering::SeqCst);
        }
    });
    (port, count)
}

fn each_type(host: &str) -> [(&'static str, Value); 4] {
    let (web, ldap) = (format!("https://{host}"), format!("ldaps://{host}"));
    [
        ("issuer", json!({"type": "oidc", "issuer": web, "client_id": "a"})),
        ("metadata_url", json!({"type": "saml", "metadata_url": web})),
        (
            "url",
            json!({"type": "ldap", "url": ldap, "bind_dn": "a", "bind_password": "a",
            "user_base": "a"}),
        ),
        (
            "url",
            json!({"type": "keystone", "url": web, "domain": "a", "username": "a",
            "password": "a"}),
        ),
    ]
    .map(|(field, body)| (field, merge(body, json!({"name": "corp"}))))
}

#[tokio::test]
async fn a_private_address_is_refused_when_saved_and_again_when_resolved() {
    let (mut stage, (port, visits)) = (Stage::new("pooled").await, counter("127.0.0.1").await);
    let types = each_type(&format!("localhost:{port}"));
    for (index, (_, body)) in types.iter().enumerate() {
        stage.connect(merge(body.clone(), json!({"name": format!("c{index}")}))).await;
    }
    stage.server = stage.server.restart(async |site| site.set("network.allow_private", "[]")).await;
    for (index, (field, body)) in types.into_iter().enumerate() {
        stage.server.post(&stage.acme.route("/connections"), body).await.expect_invalid(&[field]);
        let asking = [("tenant", "acme"), ("connection", &format!("c{index}"))];
        let mut browser = Browser::new();
        if browser.open(&stage.app.begin(&asking).url).await.status == 200 {
            browser.submit(&[("username", "a"), ("password", "a")]).await;
        }
        browser.expect(if index < 2 { 403 } else { 503 }, "network.allow_private");
    }
    assert_eq!(visits.load(Ordering::SeqCst), 0);
}

#[tokio::test]
async fn redirects_are_checked_and_answers_are_bounded() {
    let (stage, (port, visits)) = (Stage::new("pooled").await, counter("127.0.0.2").await);
    let router = Router::new()
        .route("/away", get(async move || Redirect::to(&format!("http://127.0.0.2:{port}/"))))
        .route("/round", get(async || Redirect::to("/round")))
        .route("/near", get(async || Redirect::to("/huge")))
        .route("/huge", get(async || "x".repeat(2 << 20)));
    let url = serve(router).await;
    stage.connect(json!({"name": "corp", "type": "saml", "metadata_url": url})).await;
    for (path, cause) in [("away", "private address"), ("round", "more than 5"), ("near", "1 MiB")]
    {
        stage.change(json!({"metadata_url": format!("{url}/{path}")})).await;
        stage.begin().await.1.expect(403, cause);
    }
    assert_eq!(visits.load(Ordering::SeqCst), 0);
}
