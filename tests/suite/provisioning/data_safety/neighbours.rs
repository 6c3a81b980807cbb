//! Tests of rows that do not belong to one tenant alone: referenced rows and shared tables.

use super::*;

on_both_drivers!(
    deleting_a_tenants_rows_never_cascades_to_anothers,
    rows_that_a_tenant_added_to_a_shared_table_block_its_move_to_the_pool,
    child_rows_without_a_tenant_id_block_a_move,
    a_table_named_keys_moves_into_the_pool,
    a_soft_delete_fails_an_offboarding_with_the_tables_name,
);

async fn deleting_a_tenants_rows_never_cascades_to_anothers(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let links =
        "CREATE TABLE links (tenant_id text, item bigint REFERENCES items ON DELETE CASCADE)";
    site.write("shop/0002_links.sql", links);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let author = shop.onboard("Author", "pool").await;
    let reader = shop.onboard("Reader", "pool").await;
    let item = shop.write_rows(&author, 1).await.pop_first().unwrap();
    let run_as = async |tenant, sql: &str| {
        shop.connect_current(tenant, "shop").await.unwrap().run(sql).await
    };
    for tenant in [&author, &reader] {
        run_as(tenant, &format!("INSERT INTO links VALUES (:tenant, {item})")).await.unwrap();
    }
    let cause = "the table links has 1 rows of other tenants that refer to this tenant's rows";

    shop.move_to(&author, "silo").await;
    assert_contains(text(&shop.change_tier(&author, "pool", "rolled_back").await["error"]), cause);
    shop.let_time_pass(EIGHT_DAYS).await;
    assert_contains(&shop.reconcile(&[]).await[0], cause);
    assert_contains(text(&shop.offboard(&author, "failed").await["error"]), cause);
    let own_links = "SELECT item FROM links WHERE tenant_id = :tenant";
    assert_eq!(run_as(&reader, own_links).await.unwrap(), [item]);

    run_as(&reader, "DELETE FROM links WHERE tenant_id = :tenant").await.unwrap();
    shop.cli(&["tenant", "retry", "author", "--wait"]).await.expect_exit(0);
}

async fn rows_that_a_tenant_added_to_a_shared_table_block_its_move_to_the_pool(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "shared_tables = ['units']").await;
    site.write(
        "shop/0002_units.sql",
        "CREATE TABLE units (id bigint, made timestamp, noise text DEFAULT (random()));
         INSERT INTO units (id, made) VALUES (1, CURRENT_TIMESTAMP)",
    );
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run =
        async |sql| shop.connect_current(&acme, "shop").await.unwrap().run(sql).await.unwrap();
    for change in [
        "INSERT INTO units (id) VALUES (1)",
        "UPDATE units SET id = 2 WHERE made IS NULL",
        "DELETE FROM units WHERE id = 1",
    ] {
        run(change).await;
        let error = shop.cli(&["tenant", "set-tier", "acme", "pool"]).await.expect_exit(1).stderr;
        assert_contains(error, "the shared table units has 1 rows here that the pool's lacks");
    }
    run("UPDATE units SET id = 1").await;
    shop.move_to(&acme, "pool").await;
}

async fn child_rows_without_a_tenant_id_block_a_move(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    let parts =
        "CREATE TABLE parts (tenant_id uuid, item bigint REFERENCES items ON DELETE CASCADE);
                 CREATE TABLE notes (tenant_id text, item bigint REFERENCES items)";
    site.write("shop/0002_parts.sql", parts);
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    let other = shop.onboard("Other", "pool").await;
    shop.write_rows(&acme, 2).await;
    let roll_out = async |file, sql: &str| {
        shop.site.write(file, sql);
        shop.cli(&["rollout", "start", "shop", "--wait"]).await.expect_exit(0);
    };
    let unfilled = "INSERT INTO parts SELECT NULL, id FROM items;
                    INSERT INTO notes SELECT '', id FROM items";
    roll_out("shop/0003_unfilled.sql", unfilled).await;

    let error = shop.cli(&["tenant", "set-tier", "acme", "silo"]).await.expect_exit(1).stderr;
    assert_contains(&error, "the table parts has 2 rows without a tenant's id that refer to");
    assert_contains(&error, "the table notes has 2 rows without a tenant's id that refer to");
    shop.move_to(&other, "silo").await;

    let id = &acme.id;
    let filled =
        format!("UPDATE parts SET tenant_id = '{id}'; UPDATE notes SET tenant_id = '{id}'");
    roll_out("shop/0004_filled.sql", &filled).await;
    shop.move_to(&acme, "silo").await;
    let parts =
        shop.connect_current(&acme, "shop").await.unwrap().run("SELECT item FROM parts").await;
    assert_eq!(parts.unwrap().len(), 2);
}

async fn a_table_named_keys_moves_into_the_pool(engine: Engine) {
    let site = installation::site(engine, Schema::PLAIN, "").await;
    site.write("shop/0002_keys.sql", "CREATE TABLE keys (tenant_id text, code bigint UNIQUE)");
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let run =
        async |sql| shop.connect_current(&acme, "shop").await.unwrap().run(sql).await.unwrap();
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
    let shop = Installation::start_on(site, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "pool").await;
    shop.write_rows(&acme, 2).await;
    let failed = shop.offboard(&acme, "failed").await;
    assert_contains(text(&failed["error"]), "the table items still has 2 of this tenant's rows");
}
