//! Importing tenants that are already customers at Stripe.

use super::*;
use crate::onboarding::import::{assert_problems, import_tenants};

/// Adds the customer `cus_NAME` to Stripe, with a paid subscription for each price. Those are
/// called `sub_NAME0`, `sub_NAME1` and so on.
fn add_customer(stripe: &Stripe, name: &str, prices: &[&str]) {
    let books = &mut stripe.state().books;
    books.customers.push(json!({"id": format!("cus_{name}"), "name": "Its legal name"}));
    for (index, price) in prices.iter().enumerate() {
        let item = json!({"id": format!("si_{name}{index}"), "price": {"id": price}});
        books.subscriptions.push(json!({
            "id": format!("sub_{name}{index}"),
            "customer": format!("cus_{name}"),
            "status": "active",
            "items": {"data": [item]},
            "latest_invoice": {"id": "in", "status": "paid"},
        }));
    }
}

#[tokio::test]
async fn an_imported_customer_and_subscription_are_left_unchanged_at_stripe() {
    let (server, stripe) = start_with_stripe().await;
    add_customer(&stripe, "a", &["price_pro", "price_addon"]);
    add_customer(&stripe, "b", &["price_of_old"]);
    let file = "name,tier,email,customer id,subscription id\n\
                A,pro,a@x.test,cus_a,sub_a0\n\
                B,pro,b@x.test,cus_b\n";
    import_tenants(&server, file, &[]).await.expect_exit(0);
    let_time_pass(&server, TimeDelta::days(2)).await;

    // B keeps its old price, which no tier has, and Tenantry has only read from Stripe.
    let tenants = server.get_ok("/tenants?slug=b").await;
    let tenant_b = Tenant {
        id: field_values(&tenants, "id")[0].into(),
        slug: "b".into(),
        admin: String::new(),
    };
    let account = wait_for_sync(&server, &tenant_b).await;
    assert_eq!(account["subscription_id"], "sub_b0");
    assert_eq!(account["price"], "price_of_old");
    assert_eq!(server.count_rows("billing_accounts WHERE status = 'synced'").await, 2);
    assert_eq!(stripe.requests("GET").len(), stripe.requests("").len());

    // A tier change updates the adopted subscription, and nothing else.
    server.change_tier(&tenant_b, "team", "completed").await;
    wait_for_sync(&server, &tenant_b).await;
    assert_eq!(
        stripe.requests("POST /v1/subscriptions/sub_b0").len(),
        stripe.requests("POST").len()
    );

    // A customer without a subscription gets one, but is not created a second time.
    add_customer(&stripe, "c", &[]);
    import_tenants(&server, "name,tier,email,customer id\nC,pro,c@x.test,cus_c", &[])
        .await
        .expect_exit(0);
    server.wait_for_jobs().await;
    assert_eq!(stripe.state().books.subscriptions.len(), 4);
    assert!(stripe.requests("POST /v1/customers").is_empty());
}

#[tokio::test]
async fn a_row_that_could_cancel_reprice_or_duplicate_a_subscription_is_rejected() {
    let (server, stripe) = start_with_stripe().await;
    add_customer(&stripe, "a", &["price_pro", "price_team"]);
    add_customer(&stripe, "b", &["price_team"]);
    add_customer(&stripe, "c", &["price_pro", "price_addon"]);
    add_customer(&stripe, "d", &[]);
    let file = "name,tier,email,stripe_customer,stripe_subscription\n\
                A,pro,a@x.test,cus_a,sub_a0\n\
                B,pro,a@x.test,cus_b\n\
                C,pro,a@x.test,cus_c\n\
                D,pro,a@x.test,cus_d,sub_b0\n\
                E,pro,a@x.test,cus_e\n";
    let expected = [
        "2 stripe_customer has a second subscription",
        "3 stripe_subscription bills the tier team",
        "4 stripe_subscription is required",
        "5 stripe_subscription is not a running",
        "6 stripe_customer is unknown",
    ];
    let output = import_tenants(&server, file, &["--dry-run"]).await.expect_exit(1);
    assert_problems(&output, &expected);
}
