//! Tests of email: its language, its encryption while it is queued, and SMTP outages.

use foundation::db::Read;

use crate::harness::inbox::Inbox;
use crate::harness::process::ServerProcess;
use crate::harness::*;

async fn server_with_smtp_at(port: u16) -> TestServer {
    TestServer::start_on(
        Site::new().await.set("mail.smtp_url", &format!("smtp://127.0.0.1:{port}")),
    )
    .await
}

#[tokio::test]
async fn an_invitation_uses_the_recipients_language_and_reaches_a_non_ascii_email() {
    let server = TestServer::start().await;
    let admin = json!({"email": "zoë@bücher.test", "locale": "es"});
    server.start_onboarding(json!({"name": "Señor Café", "tier": "basic", "admin": admin})).await;
    let message = server.site.inbox().take("zoë@xn--bcher-kva.test").await;
    assert_eq!(message.subject, "Te han invitado a Señor Café");
    assert_contains(&message.html, &message.link());
}

#[tokio::test]
async fn an_smtp_outage_does_not_block_onboarding_and_queued_mail_is_encrypted() {
    let server = server_with_smtp_at(site::free_port()).await;
    server.onboard("Acme", "basic").await;

    // Delivery keeps being retried for two weeks.
    for attempts in 1..15 {
        let tried = format!("outbox WHERE attempts >= {attempts} AND lease_token IS NULL");
        wait_until("another attempt", async || server.count_rows(&tried).await == 1).await;
        server.advance_clock(TimeDelta::days(1));
    }

    // The waiting job reveals neither the invitation link nor the recipient.
    let sql = "SELECT payload FROM outbox WHERE failed_at IS NULL";
    let (payload,): (Value,) = server.db().one(sql, &[]).await.unwrap();
    assert!(["token", "acme.test", "http"].iter().all(|part| !payload.to_string().contains(part)));
}

#[tokio::test]
#[ignore = "needs aiosmtpd; run tests/full"]
async fn mail_goes_out_when_the_smtp_server_is_back() {
    let port = site::free_port();
    let server = server_with_smtp_at(port).await;
    let acme = server.onboard("Acme", "basic").await;
    let failed = async || {
        (server.count_rows("outbox WHERE last_error IS NOT NULL").await == 1).then_some(())
    };
    eventually("a failed attempt", failed).await;

    let _smtp = ServerProcess::peer("smtp", port, &server.site.path("smtp"), &[]).await;
    server.wait_for_jobs().await;
    let emails = Inbox(server.site.path("smtp/Maildir/new")).all();
    assert_eq!(emails.iter().map(|message| &message.to).collect::<Vec<_>>(), [&acme.admin]);
}
