//! Paying, and not paying.

use super::*;

async fn status_of(plane: &Plane, tenant: &Tenant) -> String {
    text(&plane.read(&tenant.at("")).await["status"]).to_owned()
}

#[tokio::test]
async fn a_paid_tier_without_a_trial_leads_to_an_invoice_and_then_to_the_portal() {
    let (plane, stripe) = start().await;
    let acme = plane.tenant_with_admin("Acme", "team").await;
    let admin = plane.as_user(&acme, &acme.admin).await;
    let link = admin.act(&acme.at("/billing/link")).await.expect(200);
    assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    let account = admin.read(&acme.at("/billing")).await;
    assert_eq!(
        (text(&account["subscription_status"]), &account["payment_url"]),
        ("incomplete", &link["url"])
    );
    assert_eq!(account["dunning"], "notified");

    notify(&plane, stripe.pay(&acme)).await;
    assert_eq!(
        admin.act(&acme.at("/billing/link")).await.expect(200)["url"],
        "https://billing.stripe.test/cus_0"
    );
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team active"]);
    stripe.go_offline().await;
    admin.act(&acme.at("/billing/link")).await.refused(503, "provider_unavailable");
}

#[tokio::test]
async fn non_payment_is_announced_twice_then_suspends_and_paying_lifts_it() {
    let (plane, stripe) = start().await;
    let acme = plane.tenant_with_admin("Acme", "team").await;
    plane.add_user(&acme, "user@acme.test", "tenant_user").await;
    assert_eq!(plane.site.inbox().take(&acme.admin).await.subject, "A payment is due for Acme");
    pass(&plane, TimeDelta::days(6)).await;
    assert_eq!(plane.site.inbox().take(&acme.admin).await.subject, "Acme will soon be suspended");
    assert_eq!(status_of(&plane, &acme).await, "active");
    pass(&plane, TimeDelta::days(1)).await;
    let letter = plane.site.inbox().take(&acme.admin).await;
    assert_eq!(
        (&*letter.subject, &*status_of(&plane, &acme).await),
        ("Acme has been suspended", "suspended")
    );
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team incomplete_expired"]);

    Visitor::new()
        .open(&letter.link())
        .await
        .sign_in("user@acme.test")
        .await
        .expect(403, "administrators");
    let mut admin = Visitor::new();
    admin
        .open(&letter.link())
        .await
        .sign_in(&acme.admin)
        .await
        .expect(200, "paying lifts this suspension");
    assert_eq!(
        admin.clone().press("Pay now", &[]).await.url.as_str(),
        "https://invoice.stripe.test/sub_1"
    );
    stripe.pay(&acme);
    admin.press("I have paid", &[]).await;
    plane.reaches(&acme.at(""), "active").await;
    admin.open("").await.expect(200, "Manage card");
    assert_eq!(plane.site.inbox().all().len(), 0);
}

#[tokio::test]
async fn paying_never_lifts_an_admins_suspension() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    for days in [14, 6, 1] {
        pass(&plane, TimeDelta::days(days)).await;
    }
    assert_eq!(plane.read(&acme.at("")).await["suspensions"], json!(["non_payment"]));
    plane.act(&acme.at("/suspend")).await.expect(200);
    notify(&plane, stripe.pay(&acme)).await;
    let tenant = plane.read(&acme.at("")).await;
    assert_eq!((text(&tenant["status"]), &tenant["suspensions"]), ("suspended", &json!(["admin"])));
}

#[tokio::test]
async fn an_outage_suspends_no_one() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "team").await;
    pass(&plane, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    let asked = stripe.requests("").len();
    plane.advance(TimeDelta::days(30));
    eventually("two failed looks", async || (stripe.requests("").len() >= asked + 2).then_some(()))
        .await;
    assert_eq!(status_of(&plane, &acme).await, "active");

    // Nor does its end: the customer could not pay meanwhile, and is warned again.
    stripe.fail(|_| Fault::None);
    plane.settle().await;
    assert_eq!(status_of(&plane, &acme).await, "active");
    pass(&plane, TimeDelta::days(1)).await;
    assert_eq!(status_of(&plane, &acme).await, "suspended");
}

#[tokio::test]
async fn an_outage_at_the_very_deadline_brings_another_warning() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "team").await;
    pass(&plane, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    plane.advance(TimeDelta::days(1) + TimeDelta::minutes(1));
    let noted =
        async || (plane.read(&acme.at("/billing")).await["dunning"] == "notified").then_some(());
    eventually("the outage being noted", noted).await;
    stripe.fail(|_| Fault::None);
    pass(&plane, TimeDelta::minutes(10)).await;
    assert_eq!(plane.read(&acme.at("/billing")).await["dunning"], "warned");
    assert_eq!(status_of(&plane, &acme).await, "active");
}

#[tokio::test]
async fn a_period_counts_only_once_its_invoice_is_paid() {
    let (plane, stripe) = start().await;
    let (paid, unpaid) =
        (plane.onboard("Paid", "team").await, plane.onboard("Unpaid", "team").await);
    plane.settle().await;
    notify(&plane, stripe.pay(&paid)).await;
    notify(&plane, stripe.edit(&unpaid, |it| it["status"] = json!("active"))).await;
    for tenant in [&paid, &unpaid] {
        notify(&plane, stripe.edit(tenant, |it| it["status"] = json!("canceled"))).await;
    }
    for days in [6, 1] {
        pass(&plane, TimeDelta::days(days)).await;
    }
    assert_eq!(status_of(&plane, &paid).await, "active");
    assert_eq!(plane.act(&unpaid.at("/billing/link")).await.expect(200)["kind"], "invoice");
    assert_eq!(status_of(&plane, &unpaid).await, "suspended");
}

#[tokio::test]
async fn paying_lifts_the_suspension_while_a_change_is_refused() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "pro").await;
    for days in [14, 6, 1] {
        pass(&plane, TimeDelta::days(days)).await;
    }
    plane.change_tier(&acme, "broken", "completed").await;
    plane.reaches(&acme.at("/billing"), "failed").await;
    notify(&plane, stripe.pay(&acme)).await;
    assert_eq!(status_of(&plane, &acme).await, "active");
}

#[tokio::test]
async fn an_ended_subscriptions_open_invoice_is_paid_before_a_new_one_begins() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "team").await;
    synced(&plane, &acme).await;
    notify(&plane, stripe.edit(&acme, |it| it["status"] = json!("canceled"))).await;
    let link = async || plane.act(&acme.at("/billing/link")).await.expect(200)["url"].clone();
    assert_eq!(link().await, "https://invoice.stripe.test/sub_0");
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team canceled"]);

    notify(&plane, stripe.edit(&acme, |it| it["latest_invoice"]["status"] = json!("void"))).await;
    assert_eq!(link().await, "https://invoice.stripe.test/sub_1");
}

#[tokio::test]
async fn the_draft_invoice_of_an_unpaid_subscription_is_opened_for_an_admin_who_asks_to_pay() {
    let (plane, stripe) = start().await;
    let acme = plane.onboard("Acme", "team").await;
    synced(&plane, &acme).await;
    let renewed = stripe.edit(&acme, |it| {
        (it["status"], it["latest_invoice"]["status"]) = (json!("unpaid"), json!("draft"));
    });
    notify(&plane, renewed).await;
    assert_eq!(plane.read(&acme.at("/billing")).await["payment_url"], json!(null));

    for _click in 0..2 {
        let link = plane.act(&acme.at("/billing/link")).await.expect(200);
        assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    }
    assert_eq!(stripe.requests("POST /v1/invoices/in_sub_0/finalize").len(), 1);
}
