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
    let (server, record) = name_server().await;
    let plane = Plane::on(site().await.set("network.dns_server", &server)).await;
    let mut claims = Vec::new();
    for name in ["Acme", "Rival"] {
        let route = plane.onboard(name, "basic").await.at("/domains");
        plane.post(&route, json!({"domain": "https://a.test/"})).await.invalid(&["domain"]);
        let domain = plane.post(&route, json!({"domain": " Bücher.test. "})).await.expect(201);
        assert_eq!(domain["txt_name"], "_tenantry.xn--bcher-kva.test");
        claims
            .push((format!("{route}/{}/verify", text(&domain["id"])), domain["txt_value"].clone()));
    }
    plane.act(&claims[0].0).await.refused(409, "record_missing");
    *record.lock().unwrap() = text(&claims[0].1).to_owned();
    plane.act(&claims[1].0).await.refused(409, "record_missing");
    assert_eq!(plane.act(&claims[0].0).await.expect(200)["verified"], true);
    *record.lock().unwrap() = text(&claims[1].1).to_owned();
    plane.act(&claims[1].0).await.refused(409, "domain_taken");
}

#[tokio::test]
async fn a_verified_email_domain_chooses_the_tenant() {
    let plane = start().await;
    let (acme, other) =
        (plane.onboard("Acme", "basic").await, plane.onboard("Other", "basic").await);
    plane.add_user(&other, "bob@acme.test", "tenant_user").await;
    plane
        .post(&acme.at("/domains"), json!({"domain": "acme.test", "verified": true}))
        .await
        .expect(201);
    let app = plane.application().await;
    assert_eq!(app.sign_in("bob@acme.test", &[]).await.id()["tenant_slug"], "other");
    plane.add_user(&acme, "bob@acme.test", "tenant_user").await;
    assert_eq!(app.sign_in("bob@acme.test", &[]).await.id()["tenant_slug"], "acme");
    let mut bob = Visitor::new();
    bob.open(&app.begin(&[("prompt", "select_account")]).url).await.sign_in("bob@acme.test").await;
    bob.expect(200, "Choose a workspace");

    let eve = json!({"email": "eve@acme.test", "temporary_password": PASSWORD});
    plane.post(&acme.at("/users"), eve).await.expect(201);
    let (pending, mut eve) = (app.begin(&[]), Visitor::new());
    eve.open(&pending.url).await.sign_in("eve@acme.test").await;
    eve.submit(&[("password", NEW_PASSWORD)]).await;
    assert_eq!(app.finish(pending, &eve.url).await.id()["email_verified"], true);
}

#[tokio::test]
async fn a_custom_host_gets_its_own_tenants_tokens_only() {
    let plane = start().await;
    let (acme, app) = (plane.tenant_with_admin("Acme", "basic").await, plane.application().await);
    let other = plane.tenant_with_admin("Other", "basic").await;
    let at = |uri| [("redirect_uri", uri)];
    let custom = at("http://shop.acme.test/callback");
    let add = |verified| json!({"domain": "shop.acme.test", "use": "host", "verified": verified});
    plane.post(&acme.at("/domains"), add(false)).await.expect(201);
    Visitor::new().open(&app.begin(&custom).url).await.expect(400, "not registered");
    plane.post(&acme.at("/domains"), add(true)).await.expect(201);
    assert_eq!(app.sign_in(&acme.admin, &custom).await.id()["tenant_id"], acme.id);
    Visitor::new()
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
        Visitor::new().open(&app.begin(&at(uri)).url).await.expect(400, "not registered");
    }
}
