//! Tests of verifying a tenant's domains, and of finding the tenant by domain.

use std::sync::{Arc, Mutex};

use super::*;

/// Starts a DNS server that answers every query with the TXT record in the mutex, or with no record
/// while that is empty. Returns its address and the mutex.
async fn start_dns_server() -> (String, Arc<Mutex<String>>) {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let record = Arc::<Mutex<String>>::default();
    let shared = record.clone();
    tokio::spawn(async move {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query).await {
            let text = shared.lock().unwrap().clone();

            // RFC 1035 section 4.1: a 12-byte header, a name that ends in 0, a type and a class.
            let question_end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let mut reply = query[..question_end].to_vec();
            let length = text.len() as u8;

            // The header's flags, and the counts: one question, and one answer or none.
            reply[2..12].copy_from_slice(&[0x85, 0x80, 0, 1, 0, length.min(1), 0, 0, 0, 0]);
            if length > 0 {
                // A pointer to the question's name, type TXT, class IN, a TTL of 60, and the
                // lengths.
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
    let (dns_server, record) = start_dns_server().await;
    let server = TestServer::start_on(site().await.set("network.dns_server", &dns_server)).await;
    let claim_domain = async |name: &str| {
        let route = server.onboard(name, "basic").await.route("/domains");
        server.post(&route, json!({"domain": "https://a.test/"})).await.expect_invalid(&["domain"]);
        let domain = server.post(&route, json!({"domain": " Bücher.test. "})).await.expect(201);
        assert_eq!(domain["txt_name"], "_tenantry.xn--bcher-kva.test");
        let verify_route = format!("{route}/{}/verify", text(&domain["id"]));
        (verify_route, text(&domain["txt_value"]).to_owned())
    };
    let (verify_acme, acme_record) = claim_domain("Acme").await;
    let (verify_rival, rival_record) = claim_domain("Rival").await;
    server.post_empty(&verify_acme).await.expect_error(409, "record_missing");

    *record.lock().unwrap() = acme_record;
    server.post_empty(&verify_rival).await.expect_error(409, "record_missing");
    assert_eq!(server.post_empty(&verify_acme).await.expect(200)["verified"], true);

    *record.lock().unwrap() = rival_record;
    server.post_empty(&verify_rival).await.expect_error(409, "domain_taken");
}

#[tokio::test]
async fn a_verified_email_domain_chooses_the_tenant() {
    let server = start().await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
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
    let pending = app.begin(&[]);
    let mut eve = Browser::new();
    eve.open(&pending.url).await.sign_in("eve@acme.test").await;
    eve.submit(&[("password", NEW_PASSWORD)]).await;
    assert_eq!(app.finish(pending, &eve.url).await.id()["email_verified"], true);
}

#[tokio::test]
async fn a_custom_host_receives_only_its_own_tenants_tokens() {
    let server = start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let other = server.tenant_with_admin("Other", "basic").await;
    let redirect_to = |uri| [("redirect_uri", uri)];
    let custom = redirect_to("http://shop.acme.test/callback");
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
        Browser::new().open(&app.begin(&redirect_to(uri)).url).await.expect(400, "not registered");
    }
}
