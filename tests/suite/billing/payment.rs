//! Paying, and not paying.

use super::*;

async fn status_of(server: &TestServer, tenant: &Tenant) -> String {
    text(&server.get_ok(&tenant.route("")).await["status"]).to_owned()
}

#[tokio::test]
async fn a_paid_tier_without_a_trial_leads_to_an_invoice_and_then_to_the_portal() {
    let (server, stripe) = start().await;
    let acme = server.tenant_with_admin("Acme", "team").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    let link = admin.post_empty(&acme.route("/billing/link")).await.expect(200);
    assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    let account = admin.get_ok(&acme.route("/billing")).await;
    assert_eq!(
        (text(&account["subscription_status"]), &account["payment_url"]),
        ("incomplete", &link["url"])
    );
    assert_eq!(account["dunning"], "notified");

    notify(&server, stripe.pay(&acme)).await;
    assert_eq!(
        admin.post_empty(&acme.route("/billing/link")).await.expect(200)["url"],
        "https://billing.stripe.test/cus_0"
    );
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team active"]);
    stripe.go_offline().await;
    admin.post_empty(&acme.route("/billing/link")).await.expect_error(503, "provider_unavailable");
}

#[tokio::test]
async fn non_payment_is_announced_twice_then_suspends_and_paying_lifts_it() {
    let (server, stripe) = start().await;
    let acme = server.tenant_with_admin("Acme", "team").await;
    server.add_user(&acme, "user@acme.test", "tenant_user").await;
    assert_eq!(server.site.inbox().take(&acme.admin).await.subject, "A payment is due for Acme");
    pass(&server, TimeDelta::days(6)).await;
    assert_eq!(server.site.inbox().take(&acme.admin).await.subject, "Acme will soon be suspended");
    assert_eq!(status_of(&server, &acme).await, "active");
    pass(&server, TimeDelta::days(1)).await;
    let message = server.site.inbox().take(&acme.admin).await;
    assert_eq!(
        (&*message.subject, &*status_of(&server, &acme).await),
        ("Acme has been suspended", "suspended")
    );
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team incomplete_expired"]);

    Browser::new()
        .open(&message.link())
        .await
        .sign_in("user@acme.test")
        .await
        .expect(403, "administrators");
    let mut admin = Browser::new();
    admin
        .open(&message.link())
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
    server.wait_for_status(&acme.route(""), "active").await;
    admin.open("").await.expect(200, "Manage card");
    assert_eq!(server.site.inbox().all().len(), 0);
}

#[tokio::test]
async fn paying_never_lifts_an_admins_suspension() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    for days in [14, 6, 1] {
        pass(&server, TimeDelta::days(days)).await;
    }
    assert_eq!(server.get_ok(&acme.route("")).await["suspensions"], json!(["non_payment"]));
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    notify(&server, stripe.pay(&acme)).await;
    let tenant = server.get_ok(&acme.route("")).await;
    assert_eq!((text(&tenant["status"]), &tenant["suspensions"]), ("suspended", &json!(["admin"])));
}

#[tokio::test]
async fn an_outage_suspends_no_one() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "team").await;
    pass(&server, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    let asked = stripe.requests("").len();
    server.advance_clock(TimeDelta::days(30));
    eventually("two failed looks", async || (stripe.requests("").len() >= asked + 2).then_some(()))
        .await;
    assert_eq!(status_of(&server, &acme).await, "active");

    // Nor does its end: the customer could not pay meanwhile, and is warned again.
    stripe.fail(|_| Fault::None);
    server.wait_for_jobs().await;
    assert_eq!(status_of(&server, &acme).await, "active");
    pass(&server, TimeDelta::days(1)).await;
    assert_eq!(status_of(&server, &acme).await, "suspended");
}

#[tokio::test]
async fn an_outage_at_the_very_deadline_brings_another_warning() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "team").await;
    pass(&server, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    server.advance_clock(TimeDelta::days(1) + TimeDelta::minutes(1));
    let noted = async || {
        (server.get_ok(&acme.route("/billing")).await["dunning"] == "notified").then_some(())
    };
    eventually("the outage being noted", noted).await;
    stripe.fail(|_| Fault::None);
    pass(&server, TimeDelta::minutes(10)).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["dunning"], "warned");
    assert_eq!(status_of(&server, &acme).await, "active");
}

#[tokio::test]
async fn a_period_counts_only_once_its_invoice_is_paid() {
    let (server, stripe) = start().await;
    let (paid, unpaid) =
        (server.onboard("Paid", "team").await, server.onboard("Unpaid", "team").await);
    server.wait_for_jobs().await;
    notify(&server, stripe.pay(&paid)).await;
    notify(&server, stripe.edit(&unpaid, |it| it["status"] = json!("active"))).await;
    for tenant in [&paid, &unpaid] {
        notify(&server, stripe.edit(tenant, |it| it["status"] = json!("canceled"))).await;
    }
    for days in [6, 1] {
        pass(&server, TimeDelta::days(days)).await;
    }
    assert_eq!(status_of(&server, &paid).await, "active");
    assert_eq!(
        server.post_empty(&unpaid.route("/billing/link")).await.expect(200)["kind"],
        "invoice"
    );
    assert_eq!(status_of(&server, &unpaid).await, "suspended");
}

#[tokio::test]
async fn paying_lifts_the_suspension_while_a_change_is_refused() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "pro").await;
    for days in [14, 6, 1] {
        pass(&server, TimeDelta::days(days)).await;
    }
    server.change_tier(&acme, "broken", "completed").await;
    server.wait_for_status(&acme.route("/billing"), "failed").await;
    notify(&server, stripe.pay(&acme)).await;
    assert_eq!(status_of(&server, &acme).await, "active");
}

#[tokio::test]
async fn an_ended_subscriptions_open_invoice_is_paid_before_a_new_one_begins() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "team").await;
    synced(&server, &acme).await;
    notify(&server, stripe.edit(&acme, |it| it["status"] = json!("canceled"))).await;
    let link =
        async || server.post_empty(&acme.route("/billing/link")).await.expect(200)["url"].clone();
    assert_eq!(link().await, "https://invoice.stripe.test/sub_0");
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team canceled"]);

    notify(&server, stripe.edit(&acme, |it| it["latest_invoice"]["status"] = json!("void"))).await;
    assert_eq!(link().await, "https://invoice.stripe.test/sub_1");
}

#[tokio::test]
async fn the_draft_invoice_of_an_unpaid_subscription_is_opened_for_an_admin_who_asks_to_pay() {
    let (server, stripe) = start().await;
    let acme = server.onboard("Acme", "team").await;
    synced(&server, &acme).await;
    let renewed = stripe.edit(&acme, |it| {
        (it["status"], it["latest_invoice"]["status"]) = (json!("unpaid"), json!("draft"));
    });
    notify(&server, renewed).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["payment_url"], json!(null));

    for _click in 0..2 {
        let link = server.post_empty(&acme.route("/billing/link")).await.expect(200);
        assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    }
    assert_eq!(stripe.requests("POST /v1/invoices/in_sub_0/finalize").len(), 1);
}
