//! `reconcile` and `rehearse`.

use crate::harness::*;
use crate::onboarding::steps::belongings;
use crate::provisioning::sqlite_driver::{file_of, query};

pub async fn findings(plane: &Plane, options: &[&str]) -> Vec<String> {
    let ran = plane.cli(&[&["reconcile", "--json"], options].concat()).await;
    let findings = ran.stdout.parse::<Value>().expect(&ran.stderr)["findings"].take();
    let findings = findings.as_array().unwrap();
    assert_eq!(
        ran.code,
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
        .with("[tiers.own]\nresources = { stack = 'silo' }")
        .with_script("stack", "", "");
    let plane = Plane::on(site).await;
    let (lost, forgotten) =
        (plane.onboard("Lost", "premium").await, plane.onboard("Forgotten", "premium").await);
    plane.onboard("Scripted", "own").await;
    for number in 0..20 {
        plane.onboard(&format!("Pooled {number}"), "basic").await;
    }
    plane.site.write("data/resources/orders/theirs.db", "not even a database, let alone ours");
    assert_eq!(findings(&plane, &[]).await, [""; 0]);

    std::fs::remove_file(file_of(&plane, &lost).await).unwrap();
    std::fs::remove_dir_all(plane.site.path("made")).unwrap();
    let forgotten_file = file_of(&plane, &forgotten).await;
    let id: foundation::TenantId = forgotten.id.parse().unwrap();
    plane.db().write::<()>("DELETE FROM resources WHERE tenant_id = $1", &[&id]).await.unwrap();
    let all = ["diverged orders", "missing orders", "missing stack"];
    let (files, registry) =
        (plane.site.files("data/resources/orders"), plane.read("/resources").await);
    assert_eq!(findings(&plane, &[]).await, all);
    assert_eq!(
        (plane.site.files("data/resources/orders"), plane.read("/resources").await),
        (files, registry)
    );

    assert_eq!(findings(&plane, &["--recreate-missing", "--remove-orphans"]).await, all);
    plane.settle().await;
    assert_eq!(findings(&plane, &["--update-registry"]).await, ["diverged orders"]);
    assert_eq!(file_of(&plane, &forgotten).await, forgotten_file);
    plane.settle().await;
    assert_eq!(findings(&plane, &[]).await, [""; 0]);
    assert_eq!(
        query(&file_of(&plane, &lost).await, "SELECT count(*) FROM orders").await.unwrap(),
        0
    );
    assert!(plane.site.path("data/resources/orders/theirs.db").exists());

    plane.site.script("stack", "exit 9");
    plane.site.edit_config("{ orders = \"silo\" }", "{ orders = \"pool\" }");
    let plane = plane.restart(async |site| site).await;
    assert_eq!(
        findings(&plane, &[]).await,
        ["misplaced orders", "misplaced orders", "unknown stack"]
    );
}

#[tokio::test]
async fn a_rehearsal_names_the_provisioners_that_are_not_safe() {
    let site =
        Site::new().await.with("[tiers.own]\nresources = { stack = 'silo', orders = 'silo' }");
    let site =
        site.with("[tiers.other]\nresources = { stack = 'bridge' }").with_script("stack", "", "");
    let plane = Plane::on(site).await;
    let nothing = belongings(&plane).await;
    let report = plane.site.run(&["rehearse", "--tier", "own", "--json"]).await.json();
    assert!(
        each(&report["trials"], "verdict").iter().all(|verdict| *verdict == "passed"),
        "{report:#}"
    );
    for call in ["provision silo", "update silo", "move bridge", "deprovision silo"] {
        let call = format!("stack {call} rehearsal");
        assert!(plane.site.calls().iter().filter(|made| **made == call).count() >= 2, "{call}");
    }
    assert_eq!(belongings(&plane).await, nothing);

    for (body, complaint) in [
        (r#"if when provision; then mkdir -p made; mkdir "$home"; fi"#, "the second run failed"),
        (
            r#"if when provision; then behave; echo "{\"outputs\": {\"id\": $$}}" >"$TENANTRY_OUTPUT"; exit; fi"#,
            "its outputs were",
        ),
        (r#"if when deprovision; then rmdir "$home"; fi"#, "the second run failed"),
        ("if when deprovision; then exit; fi", "leaves something behind"),
    ] {
        plane.site.script("stack", body);
        assert_has(plane.site.run(&["rehearse", "--tier", "own"]).await.exits(1).stdout, complaint);
    }
    plane.site.script("stack", "");
    plane.cli(&["tenant", "rollback", "rehearsal", "--wait"]).await.exits(0);
    assert_eq!(belongings(&plane).await, nothing);
    assert_has(
        plane.site.run(&["rehearse", "--tier", "gold"]).await.exits(2).stderr,
        "must be one of",
    );
}
