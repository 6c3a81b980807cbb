//! Mail: its language, its secrecy while queued, and outages.

use foundation::db::Read;

use crate::harness::inbox::Inbox;
use crate::harness::process::Server;
use crate::harness::*;

async fn plane_with_smtp_at(port: u16) -> Plane {
    Plane::on(Site::new().await.set("mail.smtp_url", &format!("smtp://127.0.0.1:{port}"))).await
}

#[tokio::test]
async fn an_invitation_is_in_its_recipients_language_and_reaches_any_address() {
    let plane = Plane::start().await;
    let admin = json!({"email": "zoë@bücher.test", "locale": "es"});
    plane.create(json!({"name": "Señor Café", "tier": "basic", "admin": admin})).await;
    let letter = plane.site.inbox().take("zoë@xn--bcher-kva.test").await;
    assert_eq!(letter.subject, "Te han invitado a Señor Café");
    assert_has(&letter.html, &letter.link());
}

#[tokio::test]
async fn a_dead_smtp_server_holds_up_no_onboarding_and_the_queued_mail_is_sealed() {
    let plane = plane_with_smtp_at(site::free_port()).await;
    plane.onboard("Acme", "basic").await;
    for attempts in 1..15 {
        let tried = format!("outbox WHERE attempts >= {attempts} AND lease_token IS NULL");
        eventually("another attempt", async || (plane.count(&tried).await == 1).then_some(()))
            .await;
        plane.advance(TimeDelta::days(1));
    }
    let sql = "SELECT payload FROM outbox WHERE failed_at IS NULL";
    let (payload,): (Value,) = plane.db().one(sql, &[]).await.unwrap();
    assert!(["token", "acme.test", "http"].iter().all(|part| !payload.to_string().contains(part)));
}

#[tokio::test]
#[ignore = "needs aiosmtpd; run tests/full"]
async fn mail_goes_out_when_the_smtp_server_is_back() {
    let port = site::free_port();
    let plane = plane_with_smtp_at(port).await;
    let acme = plane.onboard("Acme", "basic").await;
    let failed =
        async || (plane.count("outbox WHERE last_error IS NOT NULL").await == 1).then_some(());
    eventually("a failed attempt", failed).await;

    let _smtp = Server::peer("smtp", port, &plane.site.path("smtp"), &[]).await;
    plane.settle().await;
    let letters = Inbox(plane.site.path("smtp/Maildir/new")).all();
    assert_eq!(letters.iter().map(|letter| &letter.to).collect::<Vec<_>>(), [&acme.admin]);
}
