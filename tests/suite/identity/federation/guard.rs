//! Tests of the SSRF protection on the URLs in a tenant's connections.
//!
//! Every address in these tests belongs to a loopback server that the test has started.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;

use super::*;

/// Starts a listener that counts the TCP connections to it. Returns its port and the count.
async fn start_counting_listener(address: &str) -> (u16, Arc<AtomicUsize>) {
    let listener = tokio::net::TcpListener::bind((address, 0)).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let count = Arc::new(AtomicUsize::new(0));
    let shared = count.clone();
    tokio::spawn(async move {
        while listener.accept().await.is_ok() {
            shared.fetch_add(1, Ordering::SeqCst);
        }
    });
    (port, count)
}

/// A connection of each protocol to `host`, with the name of the field that holds the URL.
fn connection_of_each_type(host: &str) -> [(&'static str, Value); 4] {
    let web = format!("https://{host}");
    let ldap = format!("ldaps://{host}");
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
async fn a_private_address_is_rejected_when_it_is_saved_and_again_when_it_is_used() {
    let mut sso = SsoSetup::new("pooled").await;
    let (port, connections) = start_counting_listener("127.0.0.1").await;
    let types = connection_of_each_type(&format!("localhost:{port}"));
    for (index, (_, body)) in types.iter().enumerate() {
        sso.create_connection(merge(body.clone(), json!({"name": format!("c{index}")}))).await;
    }
    sso.server = sso.server.restart(async |site| site.set("network.allow_private", "[]")).await;

    for (index, (field, body)) in types.into_iter().enumerate() {
        sso.server.post(&sso.acme.route("/connections"), body).await.expect_invalid(&[field]);
        let parameters = [("tenant", "acme"), ("connection", &format!("c{index}"))];
        let mut browser = Browser::new();
        if browser.open(&sso.app.begin(&parameters).url).await.status == 200 {
            browser.submit(&[("username", "a"), ("password", "a")]).await;
        }

        // OIDC and SAML fail before any form. LDAP and Keystone fail after the password form.
        browser.expect(if index < 2 { 403 } else { 503 }, "network.allow_private");
    }
    assert_eq!(connections.load(Ordering::SeqCst), 0);
}

#[tokio::test]
async fn redirects_are_checked_and_response_sizes_are_limited() {
    let sso = SsoSetup::new("pooled").await;
    let (port, connections) = start_counting_listener("127.0.0.2").await;
    let router = Router::new()
        .route("/away", get(async move || Redirect::to(&format!("http://127.0.0.2:{port}/"))))
        .route("/round", get(async || Redirect::to("/round")))
        .route("/near", get(async || Redirect::to("/huge")))
        .route("/huge", get(async || "x".repeat(2 << 20)));
    let url = serve(router).await;
    sso.create_connection(json!({"name": "corp", "type": "saml", "metadata_url": url})).await;
    for (path, cause) in [("away", "private address"), ("round", "more than 5"), ("near", "1 MiB")]
    {
        sso.update_connection(json!({"metadata_url": format!("{url}/{path}")})).await;
        sso.open_sso().await.expect(403, cause);
    }
    assert_eq!(connections.load(Ordering::SeqCst), 0);
}
