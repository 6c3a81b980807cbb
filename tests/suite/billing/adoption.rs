//! Imported tenants that Stripe bills already.

use super::*;
use crate::onboarding::import::{assert_problems, import_tenants};

fn bill(stripe: &Stripe, customer: &str, prices: &[&str]) {
    let books = &mut stripe.state().books;
    books.customers.push(json!({"id": format!("cus_{customer}"), "name": "Its legal name"}));
    for (n, price) in prices.iter().enumerate() {
        let item = json!({"id": format!("si_{customer}{n}"), "price": {"id": price}});
        books.subscriptions.push(json!({"id": format!("sub_{customer}{n}"),
            "customer": format!("cus_{customer}"),
            "status": "active", "items": {"data": [item]},
            "latest_invoice": {"id": "in", "status": "paid"}}));
    }
}

#[tokio::test]
async fn a_customer_and_its_subscription_are_kept_as_they_are() {
    let (server, stripe) = start().await;
    bill(&stripe, "a", &["price_pro", "price_addon"]);
    bill(&stripe, "b", &["price_of_old"]);
    let file = "name,tier,email,customer id,subscription id\nA,pro,a@x.test,cus_a,sub_a0\n\
                B,pro,b@x.test,cus_b\n";
    import_tenants(&server, file, &[]).await.expect_exit(0);
    pass(&server, TimeDelta::days(2)).await;
    let tenants = server.get_ok("/tenants?slug=b").await;
    let b = Tenant {
        id: field_values(&tenants, "id")[0].into(),
        slug: "b".into(),
        admin: String::new(),
    };
    let account = synced(&server, &b).await;
    assert_eq!([&account["subscription_id"], &account["price"]], ["sub_b0", "price_of_old"]);
    assert_eq!(server.count_rows("billing_accounts WHERE status = 'synced'").await, 2);
    assert_eq!(stripe.requests("GET").len(), stripe.requests("").len());

    server.change_tier(&b, "team", "completed").await;
    synced(&server, &b).await;
    assert_eq!(
        stripe.requests("POST /v1/subscriptions/sub_b0").len(),
        stripe.requests("POST").len()
    );
    bill(&stripe, "c", &[]);
    import_tenants(&server, "name,tier,email,customer id\nC,pro,c@x.test,cus_c", &[])
        .await
        .expect_exit(0);
    server.wait_for_jobs().await;
    assert_eq!(stripe.state().books.subscriptions.len(), 4);
    assert!(stripe.requests("POST /v1/customers").is_empty());
}

#[tokio::test]
async fn what_could_cancel_reprice_or_double_a_subscription_is_refused() {
    let (server, stripe) = start().await;
    bill(&stripe, "a", &["price_pro", "price_team"]);
    bill(&stripe, "b", &["price_team"]);
    bill(&stripe, "c", &["price_pro", "price_addon"]);
    bill(&stripe, "d", &[]);
    let file = "name,tier,email,stripe_customer,stripe_subscription\nA,pro,a@x.test,cus_a,sub_a0\n\
                B,pro,a@x.test,cus_b\nC,pro,a@x.test,cus_c\nD,pro,a@x.test,cus_d,sub_b0\n\
                E,pro,a@x.test,cus_e\n";
    let expected = [
        "2 stripe_customer has a second subscription",
        "3 stripe_subscription bills the tier team",
        "4 stripe_subscription is required",
        "5 stripe_subscription is not a running",
        "6 stripe_customer is unknown",
    ];
    assert_problems(&import_tenants(&server, file, &["--dry-run"]).await.expect_exit(1), &expected);
}
