//! Rows that are not the tenant's own alone: those that others refer to, and shared tables.

use super::*;

on_both_drivers!(
    deleting_a_tenants_rows_never_cascades_to_anothers,
    rows_that_a_tenant_added_to_a_shared_table_stop_its_move_to_the_pool,
    children_whose_tenant_id_was_never_filled_in_stop_a_move,
    a_table_named_keys_moves_into_the_pool,
    a_soft_delete_fails_an_offboarding_with_the_tables_name,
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
    assert_contains(text(&shop.change_tier(&author, "pool", "rolled_back").await["error"]), cause);
    shop.pass(EIGHT_DAYS).await;
    assert_contains(&shop.reconcile(&[]).await[0], cause);
    assert_contains(text(&shop.offboard(&author, "failed").await["error"]), cause);
    let own_links = "SELECT item FROM links WHERE tenant_id = :tenant";
    assert_eq!(ask(&reader, own_links).await.unwrap(), [item]);

    ask(&reader, "DELETE FROM links WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "author", "--wait"]).await.expect_exit(0);
}

async fn rows_that_a_tenant_added_to_a_shared_table_stop_its_move_to_the_pool(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "shared_tables = ['units']").await;
    site.write(
        "shop/0002_units.sql",
        "CREATE TABLE units (id bigint, made timestamp, noise text DEFAULT (random()));
         INSERT INTO units (id, made) VALUES (1, CURRENT_TIMESTAMP)",
    );
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run = async |sql| shop.enter(&acme, "shop").await.unwrap().run(sql).await.unwrap();
    for change in [
        "INSERT INTO units (id) VALUES (1)",
        "UPDATE units SET id = 2 WHERE made IS NULL",
        "DELETE FROM units WHERE id = 1",
    ] {
        run(change).await;
        let refusal = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
        assert_contains(refusal, "the shared table units has 1 rows here that the pool's lacks");
    }
    run("UPDATE units SET id = 1").await;
    shop.move_to(&acme, "pool").await;
}

async fn children_whose_tenant_id_was_never_filled_in_stop_a_move(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let parts =
        "CREATE TABLE parts (tenant_id uuid, item bigint REFERENCES items ON DELETE CASCADE);
                 CREATE TABLE notes (tenant_id text, item bigint REFERENCES items)";
    site.write("shop/0002_parts.sql", parts);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let other = shop.onboard("Other", "pool").await;
    shop.write(&acme, 2).await;
    let roll_out = async |file, sql: &str| {
        shop.site.write(file, sql);
        shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(0);
    };
    let unfilled = "INSERT INTO parts SELECT NULL, id FROM items;
                    INSERT INTO notes SELECT '', id FROM items";
    roll_out("shop/0003_unfilled.sql", unfilled).await;

    let refusal = shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr;
    assert_contains(&refusal, "the table parts has 2 rows without a tenant's id that refer to");
    assert_contains(&refusal, "the table notes has 2 rows without a tenant's id that refer to");
    shop.move_to(&other, "silo").await;

    let id = &acme.id;
    let filled =
        format!("UPDATE parts SET tenant_id = '{id}'; UPDATE notes SET tenant_id = '{id}'");
    roll_out("shop/0004_filled.sql", &filled).await;
    shop.move_to(&acme, "silo").await;
    let parts = shop.enter(&acme, "shop").await.unwrap().run("SELECT item FROM parts").await;
    assert_eq!(parts.unwrap().len(), 2);
}

async fn a_table_named_keys_moves_into_the_pool(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    site.write("shop/0002_keys.sql", "CREATE TABLE keys (tenant_id text, code bigint UNIQUE)");
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run = async |sql| shop.enter(&acme, "shop").await.unwrap().run(sql).await.unwrap();
    run("INSERT INTO keys VALUES (:tenant, 7)").await;
    shop.move_to(&acme, "pool").await;
    assert_eq!(run("SELECT code FROM keys").await, [7]);
}

async fn a_soft_delete_fails_an_offboarding_with_the_tables_name(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let keeps_rows = match engine {
        Engine::Sqlite => {
            "CREATE TRIGGER soft BEFORE DELETE ON items BEGIN SELECT RAISE(IGNORE); END"
        }
        Engine::Postgres => {
            "CREATE RULE soft AS ON DELETE TO items
             DO INSTEAD UPDATE items SET body = 'deleted' WHERE id = OLD.id"
        }
    };
    site.write("shop/0002_soft.sql", keeps_rows);
    let shop = Installation::on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write(&acme, 2).await;
    let failed = shop.offboard(&acme, "failed").await;
    assert_contains(text(&failed["error"]), "the table items still has 2 of this tenant's rows");
}
