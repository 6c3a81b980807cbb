//! Domains, and the tenants that they lead to.

use std::sync::{Arc, Mutex};

use super::*;

/// A name server whose every name has the one TXT record in the mutex, if that is not empty.
async fn name_server() -> (String, Arc<Mutex<String>>) {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, record) =
        (socket.local_addr().unwrap().to_string(), Arc::<Mutex<String>>::default());
    let shared = record.clone();
    tokio::spawn(async move {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query).await {
            let text = shared.lock().unwrap().clone();
            let question_end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let (mut reply, length) = (query[..question_end].to_vec(), text.len() as u8);
            reply[2..12].copy_from_slice(&[0x85, 0x80, 0, 1, 0, length.min(1), 0, 0, 0, 0]);
            if length > 0 {
                reply.extend([0xc0, 12, 0, 16, 0, 1, 0, 0, 0, 60, 0, length + 1, length]);
                reply.extend(text.bytes());
            }
            socket.send_to(&reply, client).await.unwrap();
        }
    });
    (address, record)
}

#[tokio::test]
async fn a_txt_record_verifies_a_domain_for_one_tenant() {
    let (dns_server, record) = name_server().await;
    let server = TestServer::start_on(site().await.set("network.dns_server", &dns_server)).await;
    let mut claims = Vec::new();
    for name in ["Acme", "Rival"] {
        let route = server.onboard(name, "basic").await.route("/domains");
        server.post(&route, json!({"domain": "https://a.test/"})).await.expect_invalid(&["domain"]);
        let domain = server.post(&route, json!({"domain": " Bücher.test. "})).await.expect(201);
        assert_eq!(domain["txt_name"], "_tenantry.xn--bcher-kva.test");
        claims
            .push((format!("{route}/{}/verify", text(&domain["id"])), domain["txt_value"].clone()));
    }
    server.post_empty(&claims[0].0).await.expect_error(409, "record_missing");
    *record.lock().unwrap() = text(&claims[0].1).to_owned();
    server.post_empty(&claims[1].0).await.expect_error(409, "record_missing");
    assert_eq!(server.post_empty(&claims[0].0).await.expect(200)["verified"], true);
    *record.lock().unwrap() = text(&claims[1].1).to_owned();
    server.post_empty(&claims[1].0).await.expect_error(409, "domain_taken");
}

#[tokio::test]
async fn a_verified_email_domain_chooses_the_tenant() {
    let server = start().await;
    let (acme, other) =
        (server.onboard("Acme", "basic").await, server.onboard("Other", "basic").await);
    server.add_user(&other, "bob@acme.test", "tenant_user").await;
    server
        .post(&acme.route("/domains"), json!({"domain": "acme.test", "verified": true}))
        .await
        .expect(201);
    let app = server.relying_party().await;
    assert_eq!(app.sign_in("bob@acme.test", &[]).await.id()["tenant_slug"], "other");
    server.add_user(&acme, "bob@acme.test", "tenant_user").await;
    assert_eq!(app.sign_in("bob@acme.test", &[]).await.id()["tenant_slug"], "acme");
    let mut bob = Browser::new();
    bob.open(&app.begin(&[("prompt", "select_account")]).url).await.sign_in("bob@acme.test").await;
    bob.expect(200, "Choose a workspace");

    let eve = json!({"email": "eve@acme.test", "temporary_password": PASSWORD});
    server.post(&acme.route("/users"), eve).await.expect(201);
    let (pending, mut eve) = (app.begin(&[]), Browser::new());
    eve.open(&pending.url).await.sign_in("eve@acme.test").await;
    eve.submit(&[("password", NEW_PASSWORD)]).await;
    assert_eq!(app.finish(pending, &eve.url).await.id()["email_verified"], true);
}

#[tokio::test]
async fn a_custom_host_gets_its_own_tenants_tokens_only() {
    let server = start().await;
    let (acme, app) =
        (server.tenant_with_admin("Acme", "basic").await, server.relying_party().await);
    let other = server.tenant_with_admin("Other", "basic").await;
    let at = |uri| [("redirect_uri", uri)];
    let custom = at("http://shop.acme.test/callback");
    let add = |verified| json!({"domain": "shop.acme.test", "use": "host", "verified": verified});
    server.post(&acme.route("/domains"), add(false)).await.expect(201);
    Browser::new().open(&app.begin(&custom).url).await.expect(400, "not registered");
    server.post(&acme.route("/domains"), add(true)).await.expect(201);
    assert_eq!(app.sign_in(&acme.admin, &custom).await.id()["tenant_id"], acme.id);
    Browser::new()
        .open(&app.begin(&custom).url)
        .await
        .sign_in(&other.admin)
        .await
        .expect(403, "not a member");
    for uri in [
        "http://shop.acme.test/else",
        "http://x@shop.acme.test/callback",
        "http://shop.acme.test:81/callback",
    ] {
        Browser::new().open(&app.begin(&at(uri)).url).await.expect(400, "not registered");
    }
}
