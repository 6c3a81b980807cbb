//! Pool tables without a `tenant_id`: refused when they are new, and reported when they exist.

use super::*;

on_both_drivers!(
    bootstrap_refuses_one_and_takes_either_remedy,
    a_rollout_refuses_one_and_leaves_the_pool_as_it_was,
    an_installation_that_has_one_starts_reports_it_and_gives_no_receipt,
);

const CAMEL_CASE: &str = r#"CREATE TABLE invoices (id bigint, "tenantId" text);"#;
const CHILD: &str = "CREATE TABLE lines (item bigint REFERENCES items);";

async fn bootstrap_refuses_one_and_takes_either_remedy(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let bootstrap = async || site.run(&["bootstrap", "--admin-email", ADMIN]).await;
    site.write("shop/0002_more.sql", format!("{CAMEL_CASE} {CHILD}"));
    for _ in 0..2 {
        let refusal = bootstrap().await.expect_exit(1).stderr;
        assert_contains(&refusal, "the table invoices has no tenant_id column");
        assert_contains(&refusal, "add that column, or list the table in shared_tables");
        assert_contains(
            &refusal,
            "the table lines has no tenant_id column, but refers to tenants' rows",
        );
    }
    // The refused migration was not applied, so it may be edited.
    site.write("shop/0002_more.sql", CAMEL_CASE);
    site.write("shop/0003_countries.sql", "CREATE TABLE countries (name text)");
    bootstrap().await.expect_exit(1);
    site.write("shop/0004_tenant.sql", "ALTER TABLE invoices ADD tenant_id text");
    site.edit_config("migrations = 'shop'", "migrations = 'shop'\nshared_tables = ['countries']");
    assert!(!bootstrap().await.expect_exit(0).stderr.contains("warning"));
}

async fn a_rollout_refuses_one_and_leaves_the_pool_as_it_was(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.site.write("shop/0002_invoices.sql", CAMEL_CASE);
    let refusal = shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(1).stderr;
    assert_contains(&refusal, "the table invoices has no tenant_id column");
    assert_contains(&refusal, "shared_tables");
    let connection = shop.enter(&acme, "shop").await.unwrap();
    assert_contains(
        connection.run("SELECT id FROM invoices").await.unwrap_err().to_string(),
        "invoices",
    );
    shop.write(&acme, 1).await;
}

async fn an_installation_that_has_one_starts_reports_it_and_gives_no_receipt(engine: Engine) {
    let listed = "shared_tables = ['invoices']";
    let site = installation::site(engine, Schema::PLAIN, listed).await;
    site.write("shop/0002_invoices.sql", CAMEL_CASE);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write(&acme, 2).await;
    let connection = shop.enter(&acme, "shop").await.unwrap();
    connection.run("INSERT INTO invoices VALUES (1, :tenant)").await.unwrap();

    shop.site.edit_config(listed, "");
    shop.site.write("shop/0003_more.sql", "CREATE TABLE tags (tenant_id text)");
    let problem = "the table invoices has no tenant_id column";
    assert_contains(shop.site.run(&["bootstrap"]).await.expect_exit(0).stderr, problem);
    let shop = shop.restart(async |site| site).await;
    assert_contains(shop.site.run(&["doctor"]).await.expect_exit(1).stdout, problem);
    assert_contains(shop.reconcile(&[]).await.join("\n"), &format!("unprotected: {problem}"));
    let mut console = shop.sign_in_to_console().await;
    console
        .open("/console")
        .await
        .expect(200, "The table invoices in the pool shop does not keep tenants apart");
    console.follow("See what to do").await.expect(200, "shared_tables");

    assert_contains(text(&shop.offboard(&acme, "failed").await["error"]), problem);
    let pool = shop.get_ok("/resources?name=shop").await["items"][0].take();
    assert_eq!(shop.keys_in(&pool, &acme).await, written);
}
