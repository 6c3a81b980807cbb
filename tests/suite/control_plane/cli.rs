//! Tests of the `tenantry tenant` commands and of shell completion, with the real binary.

use crate::harness::process::CommandOutput;
use crate::harness::*;

async fn create(server: &TestServer, name: &str, options: &[&str]) -> CommandOutput {
    let command = ["tenant", "create", name, "--admin-email", "ann@acme.test"];
    server.cli(&[&command[..], options].concat()).await
}

#[tokio::test]
async fn create_shows_progress_on_stderr_and_the_tenant_on_stdout() {
    let server = TestServer::start().await;
    let output = create(&server, "Acme Ltd", &["--tier", "premium", "--wait", "--json"]).await;
    let printed_states: Vec<_> =
        output.stderr.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(printed_states, ONBOARDING_STATES);

    let tenant = output.json();
    assert_eq!(text(&tenant["status"]), "active");
    assert_eq!(text(&tenant["slug"]), "acme-ltd");

    assert_eq!(server.cli(&["tenant", "show", text(&tenant["id"]), "--json"]).await.json(), tenant);
    assert_contains(
        server.cli(&["tenant", "show", "acme-ltd"]).await.expect_exit(0).stdout,
        "BILLING_INITIALIZED",
    );

    server.onboard("Other", "basic").await;
    let table = server.cli(&["tenant", "list", "--tier", "premium"]).await.expect_exit(0).stdout;
    assert_eq!(table.lines().count(), 2);
    assert_contains(table, "Acme Ltd");
    let newest = server.cli(&["tenant", "list", "--limit", "1", "--json"]).await.json();
    assert_eq!(field_values(&newest, "name"), ["Other"]);
}

#[tokio::test]
async fn a_failed_onboarding_exits_with_its_cause_and_can_be_retried_or_rolled_back() {
    let server = TestServer::start().await;
    server.site.write("orders/0002_broken.sql", "nonsense");
    for name in ["One", "Two"] {
        let failed = create(&server, name, &["--tier", "premium", "--wait"]).await.expect_exit(1);
        assert_contains(failed.stderr, "0002_broken.sql");
    }

    let rolled_back = server.cli(&["tenant", "rollback", "one", "--wait", "--json"]).await.json();
    assert_eq!(rolled_back["status"], "deleted");
    server.site.write("orders/0002_broken.sql", "SELECT 1");
    assert_eq!(
        server.cli(&["tenant", "retry", "two", "--wait", "--json"]).await.json()["status"],
        "active"
    );
    assert_contains(
        server.cli(&["tenant", "retry", "two"]).await.expect_exit(1).stderr,
        "is completed",
    );
}

#[tokio::test]
async fn each_mistake_is_reported_with_its_cause_and_an_exit_code() {
    let server = TestServer::start().await;
    assert_contains(
        create(&server, "Acme", &["--tier", "gold"]).await.expect_exit(1).stderr,
        "tier: must be one of",
    );
    assert_contains(create(&server, "Acme", &[]).await.expect_exit(2).stderr, "--tier");
    assert_contains(
        server.cli(&["tenant", "show", "nobody"]).await.expect_exit(1).stderr,
        "no tenant has the slug",
    );
    assert_contains(
        server.site.run(&["tenant", "list"]).await.expect_exit(2).stderr,
        "TENANTRY_URL is not set",
    );

    let mut stopped = Site::new().await;
    stopped.bootstrap().await;
    assert_contains(stopped.run(&["tenant", "list"]).await.expect_exit(1).stderr, "cannot reach");
}

#[tokio::test]
async fn bash_completes_a_command() {
    let site = Site::empty().await;
    site.write("completions", site.run(&["completions", "bash"]).await.expect_exit(0).stdout);
    let script = include_str!("complete_offboard.bash");
    let mut bash = std::process::Command::new("bash");
    bash.args(["-c", script]).current_dir(site.path(""));
    assert_eq!(process::run(bash).await.expect_exit(0).stdout.trim(), "offboard");
}
