//! What each placement gives a tenant, and what it keeps from it.

use futures_util::future::join_all;
use reqwest::Url;

use super::*;
use crate::harness::api::new_tenant;
use crate::harness::faults::{Fault, Faults};
use crate::provisioning::reconcile::findings;

const DENIED: &str = "42501";

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn no_placement_lets_a_tenant_read_another_and_offboarding_leaves_nothing() {
    let plane = plane_with(SCHEMA, "").await;
    let before = roles(&plane).await;
    let tiers = ["pool", "pool", "bridge", "bridge", "silo", "silo", "mixed"];
    let name = "Alike-".repeat(30);
    let tenants = join_all(tiers.map(|tier| plane.onboard(&name, tier))).await;
    let mut places = Vec::new();
    for tenant in &tenants {
        order(&mut enter(&plane, tenant).await, tenant).await.unwrap();
        let resources = plane.read(&format!("/resources?tenant_id={}&name=shop", tenant.id)).await;
        places.push(resources["items"][0]["outputs"].clone());
    }

    let mut connections = Vec::new();
    for (index, tenant) in tenants.iter().enumerate() {
        let (url, own) = (url_of(&plane, tenant).await, &places[index]);
        let mut db = enter(&plane, tenant).await;
        assert_eq!(number(&mut db, "SELECT count(*) FROM orders").await.unwrap(), 1);
        assert_eq!(number(&mut db, "SELECT count(*) FROM items").await.unwrap(), 1);
        for sql in ["TRUNCATE orders CASCADE", "CREATE TABLE mine ()", "TABLE tenantry_migrations"]
        {
            assert_eq!(code(run(&mut db, sql).await.unwrap_err()), DENIED, "{sql}");
        }
        for theirs in places.iter().filter(|theirs| *theirs != own) {
            let mut elsewhere = Url::parse(&url).unwrap();
            elsewhere.set_path(text(&theirs["database"]));
            let read = async {
                let sql = format!("SELECT count(*) FROM {}.orders", text(&theirs["schema"]));
                number(&mut connect(elsewhere.as_str(), tenant).await?, &sql).await
            };
            assert_eq!(code(read.await.unwrap_err()), DENIED, "{own} reads {theirs}");
        }
        connections.push(db);
    }
    assert_eq!(code(order(&mut connections[0], &tenants[1]).await.unwrap_err()), DENIED);
    let mut nobody = PgConnection::connect(&url_of(&plane, &tenants[0]).await).await.unwrap();
    assert_eq!(number(&mut nobody, "SELECT count(*) FROM orders").await.unwrap(), 0);
    let mixed = plane.read(&tenants[6].at("/resources")).await;
    assert_eq!(each(&mixed, "placement"), ["silo", "silo", "pool"]);

    // Each application still has its connection open.
    join_all(tenants.iter().map(|tenant| plane.offboard(tenant, "completed"))).await;
    assert_eq!(roles(&plane).await, before);
    let mut pool = superuser(text(&places[0]["database"])).await;
    assert_eq!(number(&mut pool, "SELECT count(*) FROM orders").await.unwrap(), 0);
    for place in &places[2..6] {
        let sql = format!(
            "SELECT count(*) FROM pg_database WHERE datname = '{}'",
            text(&place["database"])
        );
        assert_eq!(number(&mut pool, &sql).await.unwrap(), 0);
    }
    assert_eq!(findings(&plane, &[]).await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_rollout_over_fifty_silos_stops_on_a_failing_one_and_resumes_with_the_rest() {
    let plane = plane_with(SCHEMA, "").await;
    let names: Vec<_> = (0..50).map(|number| format!("Silo {number}")).collect();
    let mut tenants = Vec::new();
    for batch in names.chunks(10) {
        tenants.extend(join_all(batch.iter().map(|name| plane.onboard(name, "silo"))).await);
    }
    let (odd, pooled) = (&tenants[25], plane.onboard("Pooled", "pool").await);
    let mut db = enter(&plane, odd).await;
    run(&mut db, &format!("INSERT INTO orders (tenant_id) VALUES ('{}')", odd.id)).await.unwrap();
    order(&mut enter(&plane, &pooled).await, &pooled).await.unwrap();

    let migration = "UPDATE orders SET item = item || '!'; ALTER TABLE orders
                     ALTER item SET NOT NULL;
                     CREATE TABLE notes (tenant_id uuid); INSERT INTO notes SELECT tenant_id
                     FROM orders";
    plane.site.write("shop/0002_required.sql", migration);
    plane.site.write(
        "shop/0003_index.sql",
        "-- no-transaction\nCREATE INDEX CONCURRENTLY ON notes (tenant_id)",
    );
    let route = crate::provisioning::rollouts::start(&plane, json!({"resource": "shop"})).await;
    let stopped = plane.reaches(&route, "failed").await;
    assert_has(
        text(&stopped["error"]),
        &format!("{}: shop: 0002_required.sql: column \"item\"", odd.id),
    );
    assert!((15..35).contains(&stopped["updated"].as_i64().unwrap()), "{stopped}");
    let failed = plane.read("/resources?status=failed").await;
    assert_eq!((each(&failed, "tenant_id"), each(&failed, "version")), (vec![&*odd.id], vec!["1"]));

    run(&mut db, "UPDATE orders SET item = 'tea'").await.unwrap();
    plane.act(&format!("{route}/resume")).await.expect(200);
    assert_eq!(plane.reaches(&route, "completed").await["updated"], 51);
    assert_eq!(each(&plane.read("/resources?name=shop&limit=100").await, "version"), ["3"; 52]);
    let events = plane.read("/events?type=resource.ready&limit=1000").await;
    assert_eq!(events.to_string().matches(r#""action":"update""#).count(), 51);

    // The data migration saw the pooled tenant's rows, and its new table has the policy.
    let mut pool = enter(&plane, &pooled).await;
    assert_eq!(
        number(&mut pool, "SELECT count(*) FROM notes, items WHERE item = 'tea!'").await.unwrap(),
        1
    );
    run(&mut pool, "RESET app.tenant_id").await.unwrap();
    assert_eq!(number(&mut pool, "SELECT count(*) FROM notes").await.unwrap(), 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_database_that_is_not_ours_is_neither_adopted_nor_dropped() {
    let url = site::postgres_url("provisioner", "postgres");
    let config = format!(
        "[resources.late]\ndriver = 'postgres'\nurl = '{url}'\ndepends_on = ['gate']
         [tiers.gated]\nresources = {{ late = 'silo', gate = 'silo' }}"
    );
    let plane =
        Plane::on(Site::new().await.with(&config).with_script("gate", "", "wait_for go")).await;
    let before = roles(&plane).await;
    let acme = plane.create(new_tenant("Acme", "gated")).await;
    plane.site.until_called("gate provision silo acme").await;
    let name = format!(
        "tenantry_{}",
        each(&plane.read("/resources?name=late").await, "id")[0].replace('-', "")
    );
    run(&mut superuser("postgres").await, &format!("CREATE DATABASE {name} OWNER provisioner"))
        .await
        .unwrap();
    plane.site.write("go", "");
    assert_has(
        text(&plane.onboarding_is(&acme, "failed").await["error"]),
        "was not made for this resource",
    );

    plane.act(&acme.at("/onboarding/rollback")).await.expect(202);
    plane.onboarding_is(&acme, "rolled_back").await;
    assert_eq!(number(&mut superuser(&name).await, "SELECT 1::bigint").await.unwrap(), 1);
    assert_eq!(roles(&plane).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn every_action_is_safe_to_repeat() {
    let schema = format!(
        "CREATE EXTENSION IF NOT EXISTS citext; {SCHEMA} ALTER TABLE orders ADD tag citext"
    );
    let (mut plane, faults) =
        (plane_with(&schema, "extensions = ['citext']").await, Faults::default());
    for tier in ["pool", "bridge", "silo"] {
        let report = plane.site.run(&["rehearse", "--tier", tier, "--json"]).await.json();
        assert!(
            each(&report["trials"], "verdict").iter().all(|verdict| *verdict == "passed"),
            "{report:#}"
        );
    }
    plane.hooks = faults.hooks();
    let plane = plane.restart(async |site| site).await;
    let (before, acme) = (roles(&plane).await, plane.onboard("Acme", "silo").await);
    for (count, tier) in (1..).zip(["bridge", "pool", "bridge", "silo"]) {
        faults.plant("TIER_SWITCHED", Fault::Before);
        plane.change_tier(&acme, tier, "rolled_back").await;
        order(&mut enter(&plane, &acme).await, &acme).await.unwrap();
        faults.clear();
        plane.change_tier(&acme, tier, "completed").await;
        assert_eq!(
            number(&mut enter(&plane, &acme).await, "SELECT count(*) FROM orders").await.unwrap(),
            count
        );
    }
    plane.offboard(&acme, "completed").await;
    assert_eq!(roles(&plane).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn reconcile_finds_dropped_and_forgotten_databases() {
    let plane = plane_with(SCHEMA, "").await;
    let dropped = plane.onboard("Dropped", "silo").await;
    let before = roles(&plane).await;
    let forgotten = plane.onboard("Forgotten", "bridge").await;
    order(&mut enter(&plane, &forgotten).await, &forgotten).await.unwrap();
    let url = url_of(&plane, &dropped).await;
    let sql = format!("DROP DATABASE {} WITH (FORCE)", url.rsplit('/').next().unwrap());
    run(&mut superuser("postgres").await, &sql).await.unwrap();
    plane.db().write::<()>("DELETE FROM resources WHERE placement = 'bridge'", &[]).await.unwrap();

    let found = findings(&plane, &["--recreate-missing", "--remove-orphans"]).await;
    assert_eq!(found, ["diverged shop", "missing shop"]);
    plane.settle().await;
    order(&mut connect(&url, &dropped).await.unwrap(), &dropped).await.unwrap();
    assert_eq!(findings(&plane, &["--update-registry"]).await, ["diverged shop"]);
    let mut found_again = enter(&plane, &forgotten).await;
    assert_eq!(number(&mut found_again, "SELECT count(*) FROM orders").await.unwrap(), 1);
    plane.offboard(&forgotten, "completed").await;
    assert_eq!(roles(&plane).await, before);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn an_instance_that_was_made_on_another_server_is_not_taken_for_gone() {
    let plane = plane_with(SCHEMA, "").await;
    let acme = plane.onboard("Acme", "silo").await;
    let elsewhere =
        "UPDATE resources SET id = $1, secrets = NULL, outputs = $2 WHERE placement = 'silo'";
    let outputs = json!({"host": "old.test", "port": 5432});
    plane.db().write::<()>(elsewhere, &[&uuid::Uuid::new_v4(), &outputs]).await.unwrap();
    assert_has(
        text(&plane.offboard(&acme, "failed").await["error"]),
        "it was made on old.test:5432",
    );

    let plane = plane
        .restart(async |site| site.set("resources.shop.former_servers", "['old.test:5432']"))
        .await;
    plane.act(&acme.at("/offboarding/retry")).await.expect(202);
    plane.reaches(&acme.at("/offboarding"), "completed").await;
}
