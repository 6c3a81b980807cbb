//! Paying invoices, and the reminders and suspension that follow an unpaid one (dunning).

use super::*;

async fn status_of(server: &TestServer, tenant: &Tenant) -> String {
    text(&server.get_ok(&tenant.route("")).await["status"]).to_owned()
}

/// Goes to the end of the trial, then to the last warning, and then to the suspension.
async fn let_trial_and_grace_period_end(server: &TestServer) {
    for days in [14, 6, 1] {
        let_time_pass(server, TimeDelta::days(days)).await;
    }
}

#[tokio::test]
async fn a_paid_tier_without_a_trial_leads_to_an_invoice_and_then_to_the_portal() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.tenant_with_admin("Acme", "team").await;
    let admin = server.as_user(&acme, &acme.admin).await;
    let link = admin.post_empty(&acme.route("/billing/link")).await.expect(200);
    assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    let account = admin.get_ok(&acme.route("/billing")).await;
    assert_eq!(text(&account["subscription_status"]), "incomplete");
    assert_eq!(account["payment_url"], link["url"]);
    assert_eq!(account["dunning"], "notified");

    deliver_event(&server, stripe.pay(&acme)).await;
    let link = admin.post_empty(&acme.route("/billing/link")).await.expect(200);
    assert_eq!(link["url"], "https://billing.stripe.test/cus_0");
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team active"]);

    stripe.go_offline().await;
    admin.post_empty(&acme.route("/billing/link")).await.expect_error(503, "provider_unavailable");
}

#[tokio::test]
async fn an_unpaid_invoice_brings_two_reminders_and_a_suspension_that_paying_lifts() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.tenant_with_admin("Acme", "team").await;
    server.add_user(&acme, "user@acme.test", "tenant_user").await;
    assert_eq!(server.site.inbox().take(&acme.admin).await.subject, "A payment is due for Acme");

    let_time_pass(&server, TimeDelta::days(6)).await;
    assert_eq!(server.site.inbox().take(&acme.admin).await.subject, "Acme will soon be suspended");
    assert_eq!(status_of(&server, &acme).await, "active");

    let_time_pass(&server, TimeDelta::days(1)).await;
    let email = server.site.inbox().take(&acme.admin).await;
    assert_eq!(email.subject, "Acme has been suspended");
    assert_eq!(status_of(&server, &acme).await, "suspended");
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team incomplete_expired"]);

    // The link in the email works only for an admin, who can pay although the tenant is suspended.
    let mut user = Browser::new();
    user.open(&email.link()).await;
    user.sign_in("user@acme.test").await.expect(403, "administrators");

    let mut admin = Browser::new();
    admin.open(&email.link()).await;
    admin.sign_in(&acme.admin).await.expect(200, "paying lifts this suspension");
    let mut payment_tab = admin.clone();
    payment_tab.press("Pay now", &[]).await;
    assert_eq!(payment_tab.url.as_str(), "https://invoice.stripe.test/sub_1");

    stripe.pay(&acme);
    admin.press("I have paid", &[]).await;
    server.wait_for_status(&acme.route(""), "active").await;
    admin.open("").await.expect(200, "Manage card");
    assert_eq!(server.site.inbox().all().len(), 0);
}

#[tokio::test]
async fn paying_never_lifts_an_admins_suspension() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    let_trial_and_grace_period_end(&server).await;
    assert_eq!(server.get_ok(&acme.route("")).await["suspensions"], json!(["non_payment"]));
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    deliver_event(&server, stripe.pay(&acme)).await;
    let tenant = server.get_ok(&acme.route("")).await;
    assert_eq!(text(&tenant["status"]), "suspended");
    assert_eq!(tenant["suspensions"], json!(["admin"]));
}

#[tokio::test]
async fn no_tenant_is_suspended_while_stripe_is_unavailable() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "team").await;
    let_time_pass(&server, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    let requests_before = stripe.requests("").len();
    server.advance_clock(TimeDelta::days(30));
    wait_until("two failed checks", async || stripe.requests("").len() >= requests_before + 2)
        .await;
    assert_eq!(status_of(&server, &acme).await, "active");

    // The customer could not pay during the outage, so they get another warning and another day.
    stripe.stop_failing();
    server.wait_for_jobs().await;
    assert_eq!(status_of(&server, &acme).await, "active");
    let_time_pass(&server, TimeDelta::days(1)).await;
    assert_eq!(status_of(&server, &acme).await, "suspended");
}

#[tokio::test]
async fn an_outage_at_the_deadline_brings_another_warning_instead_of_a_suspension() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "team").await;
    let_time_pass(&server, TimeDelta::days(6)).await;
    stripe.fail(|_| Fault::Unavailable);
    server.advance_clock(TimeDelta::days(1) + TimeDelta::minutes(1));
    wait_until("the dunning stage to go back", async || {
        server.get_ok(&acme.route("/billing")).await["dunning"] == "notified"
    })
    .await;

    stripe.stop_failing();
    let_time_pass(&server, TimeDelta::minutes(10)).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["dunning"], "warned");
    assert_eq!(status_of(&server, &acme).await, "active");
}

#[tokio::test]
async fn a_cancelled_subscription_covers_its_period_only_if_the_invoice_was_paid() {
    let (server, stripe) = start_with_stripe().await;
    let paid = server.onboard("Paid", "team").await;
    let unpaid = server.onboard("Unpaid", "team").await;
    server.wait_for_jobs().await;

    // Both subscriptions become active and are then cancelled, but only one invoice is paid.
    deliver_event(&server, stripe.pay(&paid)).await;
    let changed =
        stripe.edit_subscription(&unpaid, |subscription| subscription["status"] = json!("active"));
    deliver_event(&server, changed).await;
    for tenant in [&paid, &unpaid] {
        let changed = stripe
            .edit_subscription(tenant, |subscription| subscription["status"] = json!("canceled"));
        deliver_event(&server, changed).await;
    }
    for days in [6, 1] {
        let_time_pass(&server, TimeDelta::days(days)).await;
    }
    assert_eq!(status_of(&server, &paid).await, "active");
    let link = server.post_empty(&unpaid.route("/billing/link")).await.expect(200);
    assert_eq!(link["kind"], "invoice");
    assert_eq!(status_of(&server, &unpaid).await, "suspended");
}

#[tokio::test]
async fn paying_lifts_the_suspension_even_while_stripe_rejects_a_tier_change() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "pro").await;
    let_trial_and_grace_period_end(&server).await;
    server.change_tier(&acme, "broken", "completed").await;
    server.wait_for_status(&acme.route("/billing"), "failed").await;
    deliver_event(&server, stripe.pay(&acme)).await;
    assert_eq!(status_of(&server, &acme).await, "active");
}

#[tokio::test]
async fn an_ended_subscriptions_open_invoice_is_paid_before_a_new_one_begins() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "team").await;
    wait_for_sync(&server, &acme).await;
    let changed =
        stripe.edit_subscription(&acme, |subscription| subscription["status"] = json!("canceled"));
    deliver_event(&server, changed).await;
    let payment_link =
        async || server.post_empty(&acme.route("/billing/link")).await.expect(200)["url"].clone();
    assert_eq!(payment_link().await, "https://invoice.stripe.test/sub_0");
    assert_eq!(stripe.subscriptions_of(&acme), ["price_team canceled"]);

    let changed = stripe.edit_subscription(&acme, |subscription| {
        subscription["latest_invoice"]["status"] = json!("void")
    });
    deliver_event(&server, changed).await;
    assert_eq!(payment_link().await, "https://invoice.stripe.test/sub_1");
}

#[tokio::test]
async fn a_draft_invoice_is_finalized_once_when_an_admin_asks_to_pay() {
    let (server, stripe) = start_with_stripe().await;
    let acme = server.onboard("Acme", "team").await;
    wait_for_sync(&server, &acme).await;
    let renewed = stripe.edit_subscription(&acme, |subscription| {
        subscription["status"] = json!("unpaid");
        subscription["latest_invoice"]["status"] = json!("draft");
    });
    deliver_event(&server, renewed).await;
    assert_eq!(server.get_ok(&acme.route("/billing")).await["payment_url"], json!(null));

    for _click in 0..2 {
        let link = server.post_empty(&acme.route("/billing/link")).await.expect(200);
        assert_eq!(link, json!({"kind": "invoice", "url": "https://invoice.stripe.test/sub_0"}));
    }
    assert_eq!(stripe.requests("POST /v1/invoices/in_sub_0/finalize").len(), 1);
}
