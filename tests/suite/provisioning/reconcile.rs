//! Tests of `tenantry reconcile` and `tenantry rehearse`.

use super::trials;
use crate::harness::inventory::inventory;
use crate::harness::sqlite::{database_file, query};
use crate::harness::*;

/// Runs `tenantry reconcile`, and returns its findings as sorted `kind subject` lines. It also
/// checks that the exit code is 1 exactly when a finding was left unrepaired.
pub async fn findings(server: &TestServer, options: &[&str]) -> Vec<String> {
    let output = server.cli(&[&["reconcile", "--json"], options].concat()).await;
    let findings = output.stdout.parse::<Value>().expect(&output.stderr)["findings"].take();
    let findings = findings.as_array().unwrap();
    let has_unrepaired = findings.iter().any(|finding| finding["repaired"] == false);
    assert_eq!(output.code, Some(i32::from(has_unrepaired)));

    let mut found: Vec<_> = findings
        .iter()
        .map(|finding| format!("{} {}", text(&finding["kind"]), text(&finding["subject"])))
        .collect();
    found.sort();
    found
}

#[tokio::test]
async fn reconcile_reports_missing_and_orphaned_resources_and_repairs_only_when_asked() {
    let site = Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo' }")
        .with_script("stack", "", "");
    let server = TestServer::start_on(site).await;
    let lost = server.onboard("Lost", "premium").await;
    let forgotten = server.onboard("Forgotten", "premium").await;
    server.onboard("Scripted", "own").await;
    for number in 0..20 {
        server.onboard(&format!("Pooled {number}"), "basic").await;
    }
    server.site.write("data/resources/orders/theirs.db", "not even a database, let alone ours");
    assert_empty(&findings(&server, &[]).await);

    // Two resources are deleted without Tenantry, and the registry loses its row for a third.
    std::fs::remove_file(database_file(&server, &lost).await).unwrap();
    std::fs::remove_dir_all(server.site.path("made")).unwrap();
    let forgotten_file = database_file(&server, &forgotten).await;
    let id: foundation::TenantId = forgotten.id.parse().unwrap();
    server.db().write::<()>("DELETE FROM resources WHERE tenant_id = $1", &[&id]).await.unwrap();
    let expected = ["diverged orders", "missing orders", "missing stack"];

    // Without repair flags, reconcile changes nothing.
    let files = server.site.files("data/resources/orders");
    let registry = server.get_ok("/resources").await;
    assert_eq!(findings(&server, &[]).await, expected);
    assert_eq!(server.site.files("data/resources/orders"), files);
    assert_eq!(server.get_ok("/resources").await, registry);

    assert_eq!(findings(&server, &["--recreate-missing", "--remove-orphans"]).await, expected);
    server.wait_for_jobs().await;
    assert_eq!(findings(&server, &["--update-registry"]).await, ["diverged orders"]);
    assert_eq!(database_file(&server, &forgotten).await, forgotten_file);

    server.wait_for_jobs().await;
    assert_empty(&findings(&server, &[]).await);
    assert_eq!(
        query(&database_file(&server, &lost).await, "SELECT count(*) FROM orders").await.unwrap(),
        0
    );
    assert!(server.site.path("data/resources/orders/theirs.db").exists());

    // A failing check and an edited tier are reported too.
    server.site.script("stack", "exit 9");
    server.site.edit_config("{ orders = \"silo\" }", "{ orders = \"pool\" }");
    let server = server.restart(async |site| site).await;
    assert_eq!(
        findings(&server, &[]).await,
        ["misplaced orders", "misplaced orders", "unknown stack"]
    );
}

#[tokio::test]
async fn a_rehearsal_detects_provisioners_that_are_not_safe_to_repeat() {
    let site = Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo', orders = 'silo' }");
    let site = site
        .with_config("[tiers.other]\nresources = { stack = 'bridge' }")
        .with_script("stack", "", "");
    let server = TestServer::start_on(site).await;
    let before = inventory(&server).await;
    let report = server.site.run(&["rehearse", "--tier", "own", "--json"]).await.json();
    let expected: Vec<_> = include_str!("rehearsals/own.txt").lines().collect();
    assert_eq!(trials(&report), expected);

    for call in ["provision silo", "update silo", "move bridge", "deprovision silo"] {
        let call = format!("stack {call} rehearsal");
        assert!(
            server.site.calls().iter().filter(|actual| **actual == call).count() >= 2,
            "{call}"
        );
    }
    assert_eq!(inventory(&server).await, before);

    for (body, expected_error) in [
        (r#"if when provision; then mkdir -p made; mkdir "$home"; fi"#, "the second run failed"),
        (include_str!("scripts/unstable_outputs.sh"), "its outputs were"),
        (r#"if when deprovision; then rmdir "$home"; fi"#, "the second run failed"),
        ("if when deprovision; then exit; fi", "leaves something behind"),
    ] {
        server.site.script("stack", body);
        assert_contains(
            server.site.run(&["rehearse", "--tier", "own"]).await.expect_exit(1).stdout,
            expected_error,
        );
    }

    // The last script left a resource behind. Rolling back the rehearsal's tenant removes it.
    server.site.script("stack", "");
    server.cli(&["tenant", "rollback", "rehearsal", "--wait"]).await.expect_exit(0);
    assert_eq!(inventory(&server).await, before);
    assert_contains(
        server.site.run(&["rehearse", "--tier", "gold"]).await.expect_exit(2).stderr,
        "must be one of",
    );
}
