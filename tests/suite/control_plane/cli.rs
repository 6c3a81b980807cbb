//! `tenantry tenant ...`, with the real binary.

use crate::harness::process::Ran;
use crate::harness::*;
use crate::e2e::story::STATES;

async fn create(plane: &Plane, name: &str, options: &[&str]) -> Ran {
    let command = ["tenant", "create", name, "--admin-email", "ann@acme.test"];
    plane.cli(&[&command[..], options].concat()).await
}

#[tokio::test]
async fn create_shows_progress_on_stderr_and_the_tenant_on_stdout() {
    let plane = Plane::start().await;
    let ran = create(&plane, "Acme Ltd", &["--tier", "premium", "--wait", "--json"]).await;
    let shown: Vec<_> = ran.stderr.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(shown, STATES);
    let tenant = ran.json();
    assert_eq!((text(&tenant["status"]), text(&tenant["slug"])), ("active", "acme-ltd"));

    assert_eq!(plane.cli(&["tenant", "show", text(&tenant["id"]), "--json"]).await.json(), tenant);
    assert_has(
        plane.cli(&["tenant", "show", "acme-ltd"]).await.exits(0).stdout,
        "BILLING_INITIALIZED",
    );
    plane.onboard("Other", "basic").await;
    let table = plane.cli(&["tenant", "list", "--tier", "premium"]).await.exits(0).stdout;
    assert_eq!(table.lines().count(), 2);
    assert_has(table, "Acme Ltd");
    let newest = plane.cli(&["tenant", "list", "--limit", "1", "--json"]).await.json();
    assert_eq!(each(&newest, "name"), ["Other"]);
}

#[tokio::test]
async fn a_failed_onboarding_exits_with_its_cause_and_can_be_retried_or_rolled_back() {
    let plane = Plane::start().await;
    plane.site.write("orders/0002_broken.sql", "nonsense");
    for name in ["One", "Two"] {
        let failed = create(&plane, name, &["--tier", "premium", "--wait"]).await.exits(1);
        assert_has(failed.stderr, "0002_broken.sql");
    }
    let rolled_back = plane.cli(&["tenant", "rollback", "one", "--wait", "--json"]).await.json();
    assert_eq!(rolled_back["status"], "deleted");
    plane.site.write("orders/0002_broken.sql", "SELECT 1");
    assert_eq!(
        plane.cli(&["tenant", "retry", "two", "--wait", "--json"]).await.json()["status"],
        "active"
    );
    assert_has(plane.cli(&["tenant", "retry", "two"]).await.exits(1).stderr, "is completed");
}

#[tokio::test]
async fn mistakes_have_a_cause_and_an_exit_code() {
    let plane = Plane::start().await;
    assert_has(
        create(&plane, "Acme", &["--tier", "gold"]).await.exits(1).stderr,
        "tier: must be one of",
    );
    assert_has(create(&plane, "Acme", &[]).await.exits(2).stderr, "--tier");
    assert_has(
        plane.cli(&["tenant", "show", "nobody"]).await.exits(1).stderr,
        "no tenant has the slug",
    );
    assert_has(
        plane.site.run(&["tenant", "list"]).await.exits(2).stderr,
        "TENANTRY_URL is not set",
    );

    let mut stopped = Site::new().await;
    stopped.bootstrap().await;
    assert_has(stopped.run(&["tenant", "list"]).await.exits(1).stderr, "cannot reach");
}

#[tokio::test]
async fn bash_completes_a_command() {
    let site = Site::empty().await;
    site.write("completions", site.run(&["completions", "bash"]).await.exits(0).stdout);
    let script = r#"source completions; COMP_WORDS=(tenantry tenant off); COMP_CWORD=2
                    _tenantry tenantry off tenant; echo "${COMPREPLY[@]}""#;
    let mut bash = std::process::Command::new("bash");
    bash.args(["-c", script]).current_dir(site.path(""));
    assert_eq!(process::run(bash).await.exits(0).stdout.trim(), "offboard");
}
