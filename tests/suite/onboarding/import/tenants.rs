//! Imported tenants keep their ids and their existing resources.

use super::*;

const ACME_ID: &str = "3f2504e0-4f89-41d3-9a0c-0305e82c3301";
const STACK: &str = include_str!("stack.toml");

#[tokio::test]
async fn a_tenant_keeps_its_id_and_resources_and_a_second_run_adds_nothing() {
    let server = TestServer::start_on(Site::new().await.with_config(STACK)).await;
    server.site.write("old.db", "their data");
    let file = format!(
        "Tenant ID;Company;Plan;Admin e-mail;Status;metadata.region;resources.stack.outputs.url;\
         resources.stack.secrets.key;resources.orders.outputs.path\n\
         {{{}}};Acme;Big;ann@acme.test;;eu;https://old.test;hunter2;{}\n\
         ;Birch;big;bo@birch.test;suspended\n",
        ACME_ID.to_uppercase(),
        server.site.path("old.db").display(),
    );

    let dry_run = import_tenants(&server, &file, &["--dry-run"]).await.expect_exit(0);
    assert_contains(dry_run.stdout, "2 to create");
    assert_eq!(server.count_rows("tenants").await, 0);

    // The first run creates both tenants, and the second finds them.
    for counts in ["2 created, 0 there", "0 created, 2 there"] {
        let output = import_tenants(&server, &file, &[]).await.expect_exit(0);
        assert_contains(output.stdout, counts);
    }
    let acme = Tenant { id: ACME_ID.into(), slug: "acme".into(), admin: "ann@acme.test".into() };
    let stored = server.get_ok(&acme.route("")).await;
    assert_eq!(stored["status"], "active");
    assert_eq!(stored["metadata"]["region"], "eu");
    assert_eq!(field_values(&server.get_ok("/tenants?status=suspended").await, "slug"), ["birch"]);

    // Acme's stack is adopted, with its secret encrypted. Only Birch's had to be provisioned.
    assert_eq!(server.get_ok(&acme.route("/resources/stack/secrets")).await["key"], "hunter2");
    assert_eq!(server.site.read("calls"), "provision birch\n");
    assert_empty(&server.tables_containing("hunter2").await);

    // Admins are invited only by a run with `--invite`.
    server.wait_for_jobs().await;
    assert_eq!(server.site.inbox().all().len(), 0);
    import_tenants(&server, &file, &["--invite"]).await.expect_exit(0);
    server.accept_invitation(&acme.admin).await;
    let tokens = server.relying_party().await.sign_in(&acme.admin, &[]).await;
    assert_eq!(tokens.access()["tenant_id"], ACME_ID);

    // Tenantry never migrates, moves or deletes a database that it has only adopted.
    let rollout = server.post("/rollouts", json!({"resource": "orders"})).await.expect(202);
    assert_eq!(rollout["total"], 0);
    let plan =
        server.post(&acme.route("/tier-change"), json!({"tier": "basic", "dry_run": true})).await;
    assert_contains(plan.expect(200).to_string(), "not ours to move");
    server.offboard(&acme, "completed").await;
    assert_contains(server.site.read("calls"), "deprovision acme");
    assert_eq!(server.site.read("old.db"), "their data");

    // The id of a deleted tenant cannot be imported again.
    let output = import_tenants(&server, &file, &[]).await.expect_exit(1);
    assert_problems(&output, &["2 Tenant ID is that of a deleted"]);
}

/// A valid row, with `fields` added or replaced.
fn row(fields: Value) -> Value {
    merge(json!({"name": "New", "tier": "basic", "admin": {"email": "a@x.test"}}), fields)
}

#[tokio::test]
async fn each_invalid_row_is_reported_and_no_tenant_is_created() {
    let server = TestServer::start_on(Site::new().await.with_config(STACK)).await;
    let old = server.onboard("Old", "basic").await;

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
        "6 resources.disk is not a resource",
        "6 resources.orders is a pool",
        "7 stripe_customer needs billing.provider",
    ];
    let output = import_tenants(&server, file.to_string(), &[]).await.expect_exit(1);
    assert_problems(&output, &expected);
    assert_eq!(server.count_rows("tenants").await, 1);
}

#[tokio::test]
async fn a_failed_onboarding_with_adopted_resources_can_be_retried_but_not_rolled_back() {
    let server = TestServer::start_on(Site::new().await.with_config(STACK)).await;

    server.site.write("orders/0002_broken.sql", "nonsense");
    let file = row(json!({"id": ACME_ID, "tier": "big", "resources": {"stack": {}}})).to_string();
    let output = import_tenants(&server, file, &[]).await.expect_exit(1);
    assert_problems(&output, &["1 - its onboarding has failed: orders"]);

    let rollback = format!("/tenants/{ACME_ID}/onboarding/rollback");
    server.post_empty(&rollback).await.expect_error(409, "adopted");

    server.site.write("orders/0002_broken.sql", "");
    server.cli(&["tenant", "retry", ACME_ID, "--wait"]).await.expect_exit(0);
    assert_eq!(server.site.read("calls"), "", "the adopted stack was never touched");
}

#[tokio::test]
async fn a_node_without_a_temporary_folder_says_so_and_writes_nothing() {
    let mut site = Site::new().await;
    site.bootstrap().await;
    let mut serve = site.command(&["serve"]);
    serve.env("TMPDIR", site.path("missing"));
    let node = process::ServerProcess::start(serve, site.port, site.path("log")).await;

    site.write("tenants", "name,tier,admin_email\nAcme,basic,a@acme.test\n");
    let output = site.run(&["tenant", "import", "tenants"]).await.expect_exit(1);
    assert_contains(output.stderr, "temporary folder (TMPDIR). Nothing was imported.");
    assert_contains(node.log(), "missing: No such file or directory");
    assert!(!site.run(&["tenant", "list"]).await.expect_exit(0).stdout.contains("Acme"));
}
