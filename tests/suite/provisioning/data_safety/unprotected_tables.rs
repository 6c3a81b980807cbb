//! Tests of pool tables without a `tenant_id` column, in which tenants are not isolated.
//!
//! A migration that adds such a table is rejected. A table that exists already is reported.

use super::*;

on_both_drivers!(
    bootstrap_rejects_the_table_until_it_has_the_column_or_is_listed_as_shared,
    a_rollout_rejects_the_table_and_leaves_the_pool_unchanged,
    an_existing_table_is_reported_and_fails_offboardings,
);

const CAMEL_CASE: &str = r#"CREATE TABLE invoices (id bigint, "tenantId" text);"#;
const CHILD: &str = "CREATE TABLE lines (item bigint REFERENCES items);";

async fn bootstrap_rejects_the_table_until_it_has_the_column_or_is_listed_as_shared(
    engine: Engine,
) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let bootstrap = async || site.run(&["bootstrap", "--admin-email", ADMIN]).await;
    site.write("shop/0002_more.sql", format!("{CAMEL_CASE} {CHILD}"));
    for _ in 0..2 {
        let error = bootstrap().await.expect_exit(1).stderr;
        assert_contains(&error, "the table invoices has no tenant_id column");
        assert_contains(&error, "add that column, or list the table in shared_tables");
        assert_contains(
            &error,
            "the table lines has no tenant_id column, but refers to tenants' rows",
        );
    }

    // The rejected migration was not applied, so it may be edited.
    site.write("shop/0002_more.sql", CAMEL_CASE);
    site.write("shop/0003_countries.sql", "CREATE TABLE countries (name text)");
    bootstrap().await.expect_exit(1);
    site.write("shop/0004_tenant.sql", "ALTER TABLE invoices ADD tenant_id text");
    site.edit_config("migrations = 'shop'", "migrations = 'shop'\nshared_tables = ['countries']");
    assert!(!bootstrap().await.expect_exit(0).stderr.contains("warning"));
}

async fn a_rollout_rejects_the_table_and_leaves_the_pool_unchanged(engine: Engine) {
    let shop = Installation::start(engine, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.site.write("shop/0002_invoices.sql", CAMEL_CASE);
    let error = shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(1).stderr;
    assert_contains(&error, "the table invoices has no tenant_id column");
    assert_contains(&error, "shared_tables");

    let connection = shop.connect_current(&acme, "shop").await.unwrap();
    assert_contains(
        connection.run("SELECT id FROM invoices").await.unwrap_err().to_string(),
        "invoices",
    );
    shop.write_rows(&acme, 1).await;
}

async fn an_existing_table_is_reported_and_fails_offboardings(engine: Engine) {
    let shared_tables = "shared_tables = ['invoices']";
    let site = installation::site(engine, Schema::PLAIN, shared_tables).await;
    site.write("shop/0002_invoices.sql", CAMEL_CASE);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let written = shop.write_rows(&acme, 2).await;
    let connection = shop.connect_current(&acme, "shop").await.unwrap();
    connection.run("INSERT INTO invoices VALUES (1, :tenant)").await.unwrap();

    shop.site.edit_config(shared_tables, "");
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
    assert_eq!(shop.row_ids_in(&pool, &acme).await, written);
}
