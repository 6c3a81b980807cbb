//! Tenants that keep their ids and resources.

use super::*;

const ID: &str = "3f2504e0-4f89-41d3-9a0c-0305e82c3301";
const STACK: &str = r#"
[resources.stack]
driver = "command"
command = ["sh", "-c", 'echo $TENANTRY_ACTION $TENANTRY_TENANT_SLUG >>calls']

[tiers.big]
resources = { orders = "silo", stack = "silo" }
"#;

#[tokio::test]
async fn a_tenant_keeps_its_id_and_resources_and_a_second_run_adds_nothing() {
    let plane = Plane::on(Site::new().await.with(STACK)).await;
    plane.site.write("old.db", "their data");
    let file = format!(
        "Tenant ID;Company;Plan;Admin e-mail;Status;metadata.region;resources.stack.outputs.url;\
         resources.stack.secrets.key;resources.orders.outputs.path\n\
         {{{}}};Acme;Big;ann@acme.test;;eu;https://old.test;hunter2;{}\n\
         ;Birch;big;bo@birch.test;suspended\n",
        ID.to_uppercase(),
        plane.site.path("old.db").display(),
    );
    assert_has(import_tenants(&plane, &file, &["--dry-run"]).await.exits(0).stdout, "2 to create");
    assert_eq!(plane.count("tenants").await, 0);
    for counts in ["2 created, 0 there", "0 created, 2 there"] {
        assert_has(import_tenants(&plane, &file, &[]).await.exits(0).stdout, counts);
    }
    let acme = Tenant { id: ID.into(), slug: "acme".into(), admin: "ann@acme.test".into() };
    let stored = plane.read(&acme.at("")).await;
    assert_eq!([&stored["status"], &stored["metadata"]["region"]], ["active", "eu"]);
    assert_eq!(each(&plane.read("/tenants?status=suspended").await, "slug"), ["birch"]);
    assert_eq!(plane.read(&acme.at("/resources/stack/secrets")).await["key"], "hunter2");
    assert_eq!(
        (plane.site.read("calls"), plane.tables_holding("hunter2").await),
        ("provision birch\n".into(), vec![])
    );

    plane.settle().await;
    assert_eq!(plane.site.inbox().all().len(), 0);
    import_tenants(&plane, &file, &["--invite"]).await.exits(0);
    plane.accept_invitation(&acme.admin).await;
    assert_eq!(plane.application().await.sign_in(&acme.admin, &[]).await.access()["tenant_id"], ID);

    let rollout = plane.post("/rollouts", json!({"resource": "orders"})).await.expect(202);
    assert_eq!(rollout["total"], 0);
    let plan =
        plane.post(&acme.at("/tier-change"), json!({"tier": "basic", "dry_run": true})).await;
    assert_has(plan.expect(200).to_string(), "not ours to move");
    plane.offboard(&acme, "completed").await;
    assert_has(plane.site.read("calls"), "deprovision acme");
    assert_eq!(plane.site.read("old.db"), "their data");
    assert_problems(
        &import_tenants(&plane, &file, &[]).await.exits(1),
        &["2 Tenant ID is that of a deleted"],
    );
}

#[tokio::test]
async fn wrong_rows_are_named_and_a_failed_onboarding_cannot_take_what_was_adopted() {
    let plane = Plane::on(Site::new().await.with(STACK)).await;
    let old = plane.onboard("Old", "basic").await;
    let row =
        |more| with(json!({"name": "New", "tier": "basic", "admin": {"email": "a@x.test"}}), more);
    let file = json!([
        row(json!({})),
        row(json!({"name": "new!"})),
        row(json!({"name": "Old"})),
        row(json!({"name": "A", "id": old.id})),
        row(json!({"name": "B", "id": 17, "tier": "gold"})),
        row(json!({"name": "C", "resources": {"orders": {}, "disk": {}}})),
        row(json!({"name": "D", "stripe_customer": "cus_1"})),
    ]);
    let expected = [
        "2 slug is the same as in row 1",
        "3 slug is taken",
        "4 id is that of the tenant old",
        "5 id must be a GUID",
        "5 tier must be one of",
        "6 resources.disk is no resource",
        "6 resources.orders is a pool",
        "7 stripe_customer needs billing.provider",
    ];
    assert_problems(&import_tenants(&plane, file.to_string(), &[]).await.exits(1), &expected);
    assert_eq!(plane.count("tenants").await, 1);

    plane.site.write("orders/0002_broken.sql", "nonsense");
    let file = row(json!({"id": ID, "tier": "big", "resources": {"stack": {}}})).to_string();
    assert_problems(
        &import_tenants(&plane, file, &[]).await.exits(1),
        &["1 - its onboarding has failed: orders"],
    );
    plane.act(&format!("/tenants/{ID}/onboarding/rollback")).await.refused(409, "adopted");
    plane.site.write("orders/0002_broken.sql", "");
    plane.cli(&["tenant", "retry", ID, "--wait"]).await.exits(0);
    assert_eq!(plane.site.read("calls"), "");
}

#[tokio::test]
async fn a_node_without_a_temporary_folder_says_so_and_writes_nothing() {
    let mut site = Site::new().await;
    site.bootstrap().await;
    let mut serve = site.command(&["serve"]);
    serve.env("TMPDIR", site.path("missing"));
    let node = process::Server::start(serve, site.port, site.path("log")).await;
    site.write("tenants", "name,tier,admin_email\nAcme,basic,a@acme.test\n");
    let refused = site.run(&["tenant", "import", "tenants"]).await.exits(1);
    assert_has(refused.stderr, "temporary folder (TMPDIR). Nothing was imported.");
    assert_has(node.log(), "missing: No such file or directory");
    assert!(!site.run(&["tenant", "list"]).await.exits(0).stdout.contains("Acme"));
}
