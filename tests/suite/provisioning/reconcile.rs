//! `reconcile` and `rehearse`.

use crate::harness::inventory::inventory;
use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

pub async fn findings(server: &TestServer, options: &[&str]) -> Vec<String> {
    let output = server.cli(&[&["reconcile", "--json"], options].concat()).await;
    let findings = output.stdout.parse::<Value>().expect(&output.stderr)["findings"].take();
    let findings = findings.as_array().unwrap();
    assert_eq!(
        output.code,
        Some(i32::from(findings.iter().any(|finding| finding["repaired"] == false)))
    );
    let mut found: Vec<_> =
        findings.iter().map(|f| format!("{} {}", text(&f["kind"]), text(&f["subject"]))).collect();
    found.sort();
    found
}

#[tokio::test]
async fn reconcile_lists_what_is_missing_or_orphaned_and_mends_only_when_asked() {
    let site = Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo' }")
        .with_script("stack", "", "");
    let server = TestServer::start_on(site).await;
    let (lost, forgotten) =
        (server.onboard("Lost", "premium").await, server.onboard("Forgotten", "premium").await);
    server.onboard("Scripted", "own").await;
    for number in 0..20 {
        server.onboard(&format!("Pooled {number}"), "basic").await;
    }
    server.site.write("data/resources/orders/theirs.db", "not even a database, let alone ours");
    assert_eq!(findings(&server, &[]).await, [""; 0]);

    std::fs::remove_file(database_file(&server, &lost).await).unwrap();
    std::fs::remove_dir_all(server.site.path("made")).unwrap();
    let forgotten_file = database_file(&server, &forgotten).await;
    let id: foundation::TenantId = forgotten.id.parse().unwrap();
    server.db().write::<()>("DELETE FROM resources WHERE tenant_id = $1", &[&id]).await.unwrap();
    let all = ["diverged orders", "missing orders", "missing stack"];
    let (files, registry) =
        (server.site.files("data/resources/orders"), server.get_ok("/resources").await);
    assert_eq!(findings(&server, &[]).await, all);
    assert_eq!(
        (server.site.files("data/resources/orders"), server.get_ok("/resources").await),
        (files, registry)
    );

    assert_eq!(findings(&server, &["--recreate-missing", "--remove-orphans"]).await, all);
    server.wait_for_jobs().await;
    assert_eq!(findings(&server, &["--update-registry"]).await, ["diverged orders"]);
    assert_eq!(database_file(&server, &forgotten).await, forgotten_file);
    server.wait_for_jobs().await;
    assert_eq!(findings(&server, &[]).await, [""; 0]);
    assert_eq!(
        query(&database_file(&server, &lost).await, "SELECT count(*) FROM orders").await.unwrap(),
        0
    );
    assert!(server.site.path("data/resources/orders/theirs.db").exists());

    server.site.script("stack", "exit 9");
    server.site.edit_config("{ orders = \"silo\" }", "{ orders = \"pool\" }");
    let server = server.restart(async |site| site).await;
    assert_eq!(
        findings(&server, &[]).await,
        ["misplaced orders", "misplaced orders", "unknown stack"]
    );
}

#[tokio::test]
async fn a_rehearsal_names_the_provisioners_that_are_not_safe() {
    let site = Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo', orders = 'silo' }");
    let site = site
        .with_config("[tiers.other]\nresources = { stack = 'bridge' }")
        .with_script("stack", "", "");
    let server = TestServer::start_on(site).await;
    let nothing = inventory(&server).await;
    let report = server.site.run(&["rehearse", "--tier", "own", "--json"]).await.json();
    assert!(
        field_values(&report["trials"], "verdict").iter().all(|verdict| *verdict == "passed"),
        "{report:#}"
    );
    for call in ["provision silo", "update silo", "move bridge", "deprovision silo"] {
        let call = format!("stack {call} rehearsal");
        assert!(server.site.calls().iter().filter(|made| **made == call).count() >= 2, "{call}");
    }
    assert_eq!(inventory(&server).await, nothing);

    for (body, complaint) in [
        (r#"if when provision; then mkdir -p made; mkdir "$home"; fi"#, "the second run failed"),
        (
            r#"if when provision; then behave; echo "{\"outputs\": {\"id\": $$}}" >"$TENANTRY_OUTPUT"; exit; fi"#,
            "its outputs were",
        ),
        (r#"if when deprovision; then rmdir "$home"; fi"#, "the second run failed"),
        ("if when deprovision; then exit; fi", "leaves something behind"),
    ] {
        server.site.script("stack", body);
        assert_contains(
            server.site.run(&["rehearse", "--tier", "own"]).await.expect_exit(1).stdout,
            complaint,
        );
    }
    server.site.script("stack", "");
    server.cli(&["tenant", "rollback", "rehearsal", "--wait"]).await.expect_exit(0);
    assert_eq!(inventory(&server).await, nothing);
    assert_contains(
        server.site.run(&["rehearse", "--tier", "gold"]).await.expect_exit(2).stderr,
        "must be one of",
    );
}
