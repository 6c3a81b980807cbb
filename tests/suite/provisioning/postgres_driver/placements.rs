//! Tests that each placement isolates its tenants, and is created, updated and removed cleanly.

use futures_util::future::join_all;
use reqwest::Url;

use super::*;
use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::provisioning::reconcile::findings;
use crate::provisioning::trials;

const PERMISSION_DENIED: &str = "42501";

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn no_placement_lets_a_tenant_read_another_and_offboarding_leaves_nothing() {
    let server = server_with(SCHEMA, "").await;
    let before = count_roles(&server).await;
    let tiers = ["pool", "pool", "bridge", "bridge", "silo", "silo", "mixed"];
    let name = "Alike-".repeat(30);
    let tenants = join_all(tiers.map(|tier| server.onboard(&name, tier))).await;
    let mut locations = Vec::new();
    for tenant in &tenants {
        insert_order(&mut connect_as(&server, tenant).await, tenant).await.unwrap();
        let resources =
            server.get_ok(&format!("/resources?tenant_id={}&name=shop", tenant.id)).await;
        locations.push(resources["items"][0]["outputs"].clone());
    }

    let mut connections = Vec::new();
    for (index, tenant) in tenants.iter().enumerate() {
        let url = database_url(&server, tenant).await;
        let own_location = &locations[index];
        let mut db = connect_as(&server, tenant).await;
        assert_eq!(query_number(&mut db, "SELECT count(*) FROM orders").await.unwrap(), 1);
        assert_eq!(query_number(&mut db, "SELECT count(*) FROM items").await.unwrap(), 1);
        for sql in ["TRUNCATE orders CASCADE", "CREATE TABLE mine ()", "TABLE tenantry_migrations"]
        {
            assert_eq!(
                sqlstate(execute(&mut db, sql).await.unwrap_err()),
                PERMISSION_DENIED,
                "{sql}"
            );
        }
        for other_location in
            locations.iter().filter(|other_location| *other_location != own_location)
        {
            let mut other = Url::parse(&url).unwrap();
            other.set_path(text(&other_location["database"]));
            let read = async {
                let sql =
                    format!("SELECT count(*) FROM {}.orders", text(&other_location["schema"]));
                query_number(&mut connect(other.as_str(), tenant).await?, &sql).await
            };
            assert_eq!(
                sqlstate(read.await.unwrap_err()),
                PERMISSION_DENIED,
                "{own_location} reads {other_location}"
            );
        }
        connections.push(db);
    }

    assert_eq!(
        sqlstate(insert_order(&mut connections[0], &tenants[1]).await.unwrap_err()),
        PERMISSION_DENIED
    );

    let mut without_tenant =
        PgConnection::connect(&database_url(&server, &tenants[0]).await).await.unwrap();
    assert_eq!(query_number(&mut without_tenant, "SELECT count(*) FROM orders").await.unwrap(), 0);
    let mixed = server.get_ok(&tenants[6].route("/resources")).await;
    assert_eq!(field_values(&mixed, "placement"), ["silo", "silo", "pool"]);

    // Offboarding must work while each application still has its connection open.
    join_all(tenants.iter().map(|tenant| server.offboard(tenant, "completed"))).await;
    assert_eq!(count_roles(&server).await, before);
    let mut pool = superuser(text(&locations[0]["database"])).await;
    assert_eq!(query_number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 0);

    for location in &locations[2..6] {
        let sql = format!(
            "SELECT count(*) FROM pg_database WHERE datname = '{}'",
            text(&location["database"])
        );
        assert_eq!(query_number(&mut pool, &sql).await.unwrap(), 0);
    }
    assert_empty(&findings(&server, &[]).await);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_rollout_over_fifty_silos_stops_on_a_failing_one_and_resumes_with_the_rest() {
    let server = server_with(SCHEMA, "").await;
    let names: Vec<_> = (0..50).map(|number| format!("Silo {number}")).collect();
    let mut tenants = Vec::new();
    for batch in names.chunks(10) {
        tenants.extend(join_all(batch.iter().map(|name| server.onboard(name, "silo"))).await);
    }
    let failing = &tenants[25];
    let pooled = server.onboard("Pooled", "pool").await;
    let mut db = connect_as(&server, failing).await;
    execute(&mut db, &format!("INSERT INTO orders (tenant_id) VALUES ('{}')", failing.id))
        .await
        .unwrap();
    insert_order(&mut connect_as(&server, &pooled).await, &pooled).await.unwrap();

    let migration = include_str!("require_item.sql");
    server.site.write("shop/0002_required.sql", migration);
    server.site.write(
        "shop/0003_index.sql",
        "-- no-transaction\nCREATE INDEX CONCURRENTLY ON notes (tenant_id)",
    );
    let route = start_rollout(&server, json!({"resource": "shop"})).await;
    let stopped = server.wait_for_status(&route, "failed").await;
    assert_contains(
        text(&stopped["error"]),
        &format!("{}: shop: 0002_required.sql: column \"item\"", failing.id),
    );
    assert!((15..35).contains(&stopped["updated"].as_i64().unwrap()), "{stopped}");

    let failed = server.get_ok("/resources?status=failed").await;
    assert_eq!(field_values(&failed, "tenant_id"), vec![&*failing.id]);
    assert_eq!(field_values(&failed, "version"), vec!["1"]);

    execute(&mut db, "UPDATE orders SET item = 'tea'").await.unwrap();
    server.post_empty(&format!("{route}/resume")).await.expect(200);
    assert_eq!(server.wait_for_status(&route, "completed").await["updated"], 51);
    assert_eq!(
        field_values(&server.get_ok("/resources?name=shop&limit=100").await, "version"),
        ["3"; 52]
    );
    let events = server.get_ok("/events?type=resource.ready&limit=1000").await;
    assert_eq!(events.to_string().matches(r#""action":"update""#).count(), 51);

    // The data migration saw the pooled tenant's rows, and the new table has row-level security.
    let mut pool = connect_as(&server, &pooled).await;
    assert_eq!(
        query_number(&mut pool, "SELECT count(*) FROM notes, items WHERE item = 'tea!'")
            .await
            .unwrap(),
        1
    );
    execute(&mut pool, "RESET app.tenant_id").await.unwrap();
    assert_eq!(query_number(&mut pool, "SELECT count(*) FROM notes").await.unwrap(), 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_database_that_tenantry_did_not_create_is_neither_adopted_nor_dropped() {
    let url = site::postgres_url("provisioner", "postgres");
    let config = include_str!("gated.toml").replace("POSTGRES_URL", &url);
    let server = TestServer::start_on(Site::new().await.with_config(&config).with_script(
        "gate",
        "",
        "wait_for go",
    ))
    .await;
    let before = count_roles(&server).await;
    let acme = server.start_onboarding(new_tenant("Acme", "gated")).await;
    server.site.wait_for_call("gate provision silo acme").await;
    let name = format!(
        "tenantry_{}",
        field_values(&server.get_ok("/resources?name=late").await, "id")[0].replace('-', "")
    );
    execute(&mut superuser("postgres").await, &format!("CREATE DATABASE {name} OWNER provisioner"))
        .await
        .unwrap();
    server.site.write("go", "");
    assert_contains(
        text(&server.wait_for_onboarding(&acme, "failed").await["error"]),
        "was not made for this resource",
    );

    server.post_empty(&acme.route("/onboarding/rollback")).await.expect(202);
    server.wait_for_onboarding(&acme, "rolled_back").await;
    assert_eq!(query_number(&mut superuser(&name).await, "SELECT 1::bigint").await.unwrap(), 1);
    assert_eq!(count_roles(&server).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn every_action_is_safe_to_repeat() {
    let schema = format!(
        "CREATE EXTENSION IF NOT EXISTS citext; {SCHEMA} ALTER TABLE orders ADD tag citext"
    );
    let mut server = server_with(&schema, "extensions = ['citext']").await;
    let faults = Faults::default();
    let mut rehearsed = Vec::new();
    for tier in ["pool", "bridge", "silo"] {
        let report = server.site.run(&["rehearse", "--tier", tier, "--json"]).await.json();
        rehearsed.extend(trials(&report));
    }
    let expected: Vec<_> = include_str!("../rehearsals/postgres.txt").lines().collect();
    assert_eq!(rehearsed, expected);

    // With these hooks every driver call runs twice. Each move fails once, and then succeeds.
    server.hooks = faults.hooks();
    let server = server.restart(async |site| site).await;
    let before = count_roles(&server).await;
    let acme = server.onboard("Acme", "silo").await;
    for (count, tier) in (1..).zip(["bridge", "pool", "bridge", "silo"]) {
        faults.inject("TIER_SWITCHED", Fault::Before);
        server.change_tier(&acme, tier, "rolled_back").await;
        insert_order(&mut connect_as(&server, &acme).await, &acme).await.unwrap();
        faults.clear();
        server.change_tier(&acme, tier, "completed").await;
        assert_eq!(
            query_number(&mut connect_as(&server, &acme).await, "SELECT count(*) FROM orders")
                .await
                .unwrap(),
            count
        );
    }
    server.offboard(&acme, "completed").await;
    assert_eq!(count_roles(&server).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn reconcile_finds_dropped_and_forgotten_databases() {
    let server = server_with(SCHEMA, "").await;
    let dropped = server.onboard("Dropped", "silo").await;
    let before = count_roles(&server).await;
    let forgotten = server.onboard("Forgotten", "bridge").await;
    insert_order(&mut connect_as(&server, &forgotten).await, &forgotten).await.unwrap();
    let url = database_url(&server, &dropped).await;
    let sql = format!("DROP DATABASE {} WITH (FORCE)", url.rsplit('/').next().unwrap());
    execute(&mut superuser("postgres").await, &sql).await.unwrap();
    server.db().write::<()>("DELETE FROM resources WHERE placement = 'bridge'", &[]).await.unwrap();

    let found = findings(&server, &["--recreate-missing", "--remove-orphans"]).await;
    assert_eq!(found, ["diverged shop", "missing shop"]);
    server.wait_for_jobs().await;
    insert_order(&mut connect(&url, &dropped).await.unwrap(), &dropped).await.unwrap();
    assert_eq!(findings(&server, &["--update-registry"]).await, ["diverged shop"]);

    let mut found_again = connect_as(&server, &forgotten).await;
    assert_eq!(query_number(&mut found_again, "SELECT count(*) FROM orders").await.unwrap(), 1);
    server.offboard(&forgotten, "completed").await;
    assert_eq!(count_roles(&server).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_database_that_was_created_on_another_server_is_not_assumed_to_be_deleted() {
    let server = server_with(SCHEMA, "").await;
    let acme = server.onboard("Acme", "silo").await;
    let other =
        "UPDATE resources SET id = $1, secrets = NULL, outputs = $2 WHERE placement = 'silo'";
    let outputs = json!({"host": "old.test", "port": 5432});
    server.db().write::<()>(other, &[&uuid::Uuid::new_v4(), &outputs]).await.unwrap();
    assert_contains(
        text(&server.offboard(&acme, "failed").await["error"]),
        "it was made on old.test:5432",
    );

    let server = server
        .restart(async |site| site.set("resources.shop.former_servers", "['old.test:5432']"))
        .await;
    server.post_empty(&acme.route("/offboarding/retry")).await.expect(202);
    server.wait_for_status(&acme.route("/offboarding"), "completed").await;
}
