//! Rows that are not the tenant's own alone: those that others refer to, and shared tables.

use super::*;

on_both_drivers!(
    deleting_a_tenants_rows_never_cascades_to_anothers,
    rows_that_a_tenant_added_to_a_shared_table_stop_its_move_to_the_pool,
);

async fn deleting_a_tenants_rows_never_cascades_to_anothers(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let links =
        "CREATE TABLE links (tenant_id text, item bigint REFERENCES items ON DELETE CASCADE)";
    site.write("shop/0002_links.sql", links);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let author = shop.onboard("Author", "pool").await;
    let reader = shop.onboard("Reader", "pool").await;
    let item = shop.write(&author, 1).await.pop_first().unwrap();
    let ask = async |tenant, sql: &str| shop.enter(tenant, "shop").await.unwrap().run(sql).await;
    for tenant in [&author, &reader] {
        ask(tenant, &format!("INSERT INTO links VALUES (:tenant, {item})")).await.unwrap();
    }
    let cause = "the table links has 1 rows of other tenants that refer to this tenant's rows";

    shop.move_to(&author, "silo").await;
    assert_has(text(&shop.change_tier(&author, "pool", "rolled_back").await["error"]), cause);
    shop.pass(EIGHT_DAYS).await;
    assert_has(&shop.reconcile(&[]).await[0], cause);
    assert_has(text(&shop.offboard(&author, "failed").await["error"]), cause);
    let own_links = "SELECT item FROM links WHERE tenant_id = :tenant";
    assert_eq!(ask(&reader, own_links).await.unwrap(), [item]);

    ask(&reader, "DELETE FROM links WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "author", "--wait"]).await.exits(0);
}

async fn rows_that_a_tenant_added_to_a_shared_table_stop_its_move_to_the_pool(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "shared_tables = ['units']").await;
    site.write(
        "shop/0002_units.sql",
        "CREATE TABLE units (id bigint); INSERT INTO units VALUES (1)",
    );
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    shop.enter(&acme, "shop").await.unwrap().run("INSERT INTO units VALUES (2)").await.unwrap();
    let refusal = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.exits(1).stderr;
    assert_has(refusal, "the shared table units has 2 rows here but 1 in the pool");
    shop.enter(&acme, "shop").await.unwrap().run("DELETE FROM units WHERE id = 2").await.unwrap();
    shop.move_to(&acme, "pool").await;
}
