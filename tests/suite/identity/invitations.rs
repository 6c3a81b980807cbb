//! One-time links.

use crate::harness::*;

async fn opened(plane: &Plane, email: &str) -> (Visitor, String) {
    let (mut visitor, link) = (Visitor::new(), plane.site.inbox().take(email).await.link());
    visitor.open(&link).await;
    (visitor, link)
}

#[tokio::test]
async fn only_a_good_form_spends_the_link_and_only_once() {
    let plane = Plane::start().await;
    let acme = plane.onboard("Acme", "basic").await;
    let (mut first, link) = opened(&plane, &acme.admin).await;
    first.submit(&[("password", "short")]).await.expect(422, "at least 8 characters");
    first.submit(&[("password", &"x".repeat(1025))]).await.expect(422, "at most 1024");

    let mut second = Visitor::new();
    second.open(&link).await.expect(200, "Join Acme");
    tokio::join!(first.submit(&[("password", PASSWORD)]), second.submit(&[("password", PASSWORD)]));
    assert_eq!(first.status + second.status, 200 + 410);
    first.open(&link).await.expect(410, "has been used or has expired");
}

#[tokio::test]
async fn a_link_ends_after_a_week_or_when_another_is_sent() {
    let plane = Plane::start().await;
    let acme = plane.onboard("Acme", "basic").await;
    let user = plane.read(&acme.at("/users")).await;
    let resend = acme.at(&format!("/users/{}/invitation", each(&user, "id")[0]));
    let (mut visitor, _) = opened(&plane, &acme.admin).await;
    plane.act(&resend).await.expect(202);
    visitor.submit(&[("password", PASSWORD)]).await.expect(410, "expired");

    let (mut visitor, _) = opened(&plane, &acme.admin).await;
    plane.settle().await;
    plane.advance(TimeDelta::days(8));
    visitor.submit(&[("password", PASSWORD)]).await.expect(410, "expired");

    plane.act(&resend).await.expect(202);
    plane.accept_invitation(&acme.admin).await;
    plane.act(&resend).await.refused(409, "not_invited");
}

#[tokio::test]
async fn an_existing_account_joins_by_accepting_and_keeps_its_password() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    let other = plane.onboard("Other", "basic").await;
    plane.post(&other.at("/users"), json!({"email": acme.admin})).await.expect(201);
    let (application, mut visitor) = (plane.application().await, Visitor::new());
    visitor.open(&application.begin(&[("tenant", "other")]).url).await;
    visitor.sign_in(&acme.admin).await.expect(403, "not a member");

    let (mut visitor, _) = opened(&plane, &acme.admin).await;
    assert_eq!(visitor.all("input[type=password]").len(), 0);
    visitor.submit(&[("password", "an ignored password")]).await.expect(200, "Welcome to Other");
    assert!(!visitor.cookies.contains_key("tenantry_sign_in"));
    let tokens = application.sign_in(&acme.admin, &[("tenant", "other")]).await;
    assert_eq!(tokens.access()["tenant_id"], other.id);
}

#[tokio::test]
async fn a_password_set_before_the_address_was_confirmed_is_asked_for_again() {
    let plane = Plane::start().await;
    let (acme, other) =
        (plane.onboard("Acme", "basic").await, plane.onboard("Other", "basic").await);
    let bob = json!({"email": "bob@x.test", "temporary_password": PASSWORD});
    plane.post(&acme.at("/users"), bob).await.expect(201);
    plane.post(&other.at("/users"), json!({"email": "bob@x.test"})).await.expect(201);
    let (mut visitor, _) = opened(&plane, "bob@x.test").await;
    visitor.submit(&[("password", "something else")]).await.expect(422, "not correct");
    visitor.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Other");
}

#[tokio::test]
async fn what_has_expired_is_swept() {
    let plane = Plane::start().await;
    let acme = plane.tenant_with_admin("Acme", "basic").await;
    plane.application().await.sign_in(&acme.admin, &[]).await;
    let request =
        plane.request(reqwest::Method::POST, &acme.at("/users")).header("Idempotency-Key", "k");
    plane.send(request.json(&json!({"email": "bob@x.test"}))).await.expect(201);
    plane.settle().await;
    let tables = ["invitations", "sign_ins", "grants", "refresh_tokens", "idempotency_keys"];

    plane.app.sweep().await.unwrap();
    let census = plane.census().await;
    assert!(tables.iter().all(|table| census[*table] > 0), "{census:?}");
    plane.advance(TimeDelta::days(31));
    plane.app.sweep().await.unwrap();
    let census = plane.census().await;
    assert!(tables.iter().all(|table| census[*table] == 0), "{census:?}");
}
