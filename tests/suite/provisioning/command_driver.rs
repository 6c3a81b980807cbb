//! Tests of the `command` driver, with real shell scripts.

use futures_util::future::join_all;
use rustix::process::Signal;

use super::trials;
use crate::harness::api::new_tenant;
use crate::harness::scripts::is_running;
use crate::harness::*;

/// A site whose tier `own` has one resource, `stack`, with this script body.
async fn site_with_script(settings: &str, body: &str) -> Site {
    Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo' }")
        .with_script("stack", settings, body)
}

/// Onboards a tenant with a script that fails, and returns the onboarding's error.
async fn onboarding_error(server: &TestServer, body: &str) -> String {
    server.site.script("stack", body);
    let tenant = server.start_onboarding(new_tenant("Acme", "own")).await;
    let failed = server.wait_for_onboarding(&tenant, "failed").await;
    text(&failed["error"]).to_owned()
}

#[tokio::test]
async fn a_script_gets_a_clean_environment_and_its_secrets_stay_hidden() {
    let body = include_str!("scripts/record_environment.sh");
    let site = site_with_script(
        "env = { REGION = 'eu', INLINE = 'also secret', TOKEN = { file = 'token' } }",
        body,
    )
    .await;
    site.write("token", "hunter2-hunter2");
    let server = TestServer::start_on(site).await;

    // The tenant's name must reach the script as data, and never be run by a shell.
    let name = "$(touch pwned); `touch pwned` \"'";
    let acme = server.onboard(name, "own").await;
    let resource = server.get_ok(&acme.route("/resources")).await["items"][0].take();
    let id = text(&resource["id"]);

    let environment = server.site.read("environment");
    for line in [
        "ACTION=provision",
        "PLACEMENT=silo",
        "TIER=own",
        "VERSION=1",
        &format!("TENANT_ID={}", acme.id),
    ] {
        assert_contains(&environment, &format!("TENANTRY_{line}\n"));
    }

    let expected = ["TENANTRY_", "PATH=", "PWD=", "REGION=", "INLINE=", "TOKEN=", "SHLVL=", "_="];
    assert!(
        environment.lines().all(|line| expected.iter().any(|name| line.starts_with(name))),
        "{environment}"
    );
    assert_eq!(server.site.read("input").parse::<Value>().unwrap()["tenant"]["name"], name);
    assert!(!server.site.path("pwned").exists());

    // Secrets are masked in the log and encrypted in the database.
    assert_eq!(resource["outputs"], json!({"home": format!("made/{id}"), "at": "1"}));
    assert_eq!(
        server.cli(&["resource", "log", id]).await.expect_exit(0).stdout.trim(),
        "[secret] [secret] [secret] eu"
    );
    assert_empty(&server.tables_containing("key-of-").await);
    assert_empty(&server.site.files("data/runs"));

    // A service with the right scope can read them, and each read is audited.
    let service =
        ApiClient::for_client(&server.url, "service", "service-secret", "tenantry:resources");
    assert_eq!(
        service.get_ok(&acme.route("/resources/stack/secrets")).await,
        json!({"key": format!("key-of-{id}")})
    );
    service.get("/resources").await.expect(403);
    assert_eq!(
        server.get_ok("/events?type=resource.secrets_read").await["items"][0]["actor"]["id"],
        "service"
    );
    let listed = server.cli(&["resource", "list", "--tenant", &acme.slug, "--json"]).await.json();
    assert_eq!(listed["items"], json!([resource]));
}

#[tokio::test]
async fn each_kind_of_script_failure_is_reported_with_its_cause() {
    let server = TestServer::start_on(site_with_script("", "").await).await;
    for (body, expected) in [
        (
            "printf '\\033[31mquota\\0 exceeded\\n' >&2; exit 3",
            "stack: ./stack.sh exited with 3\nquota exceeded",
        ),
        ("kill -KILL $$", "was killed by signal 9"),
        (
            r#"echo '{oops' >"$TENANTRY_OUTPUT"; exit"#,
            "cannot be read: key must be a string at line 1",
        ),
        (r#"echo '{"output": {}}' >"$TENANTRY_OUTPUT"; exit"#, "unknown field `output`"),
        (
            r#"printf '%s' '{"outputs": {"a": "\u0000"}}' >"$TENANTRY_OUTPUT"; exit"#,
            "outputs.a holds a NUL",
        ),
        (r#"head -c 2000000 /dev/zero >"$TENANTRY_OUTPUT"; exit"#, "larger than 1 MiB"),
    ] {
        assert_contains(onboarding_error(&server, body).await, expected);
    }

    std::fs::remove_file(server.site.path("stack.sh")).unwrap();
    let tenant = server.start_onboarding(new_tenant("Acme", "own")).await;
    assert_contains(
        text(&server.wait_for_onboarding(&tenant, "failed").await["error"]),
        "could not be started",
    );
}

#[tokio::test]
async fn the_log_is_bounded_and_the_console_shows_it_while_the_script_runs() {
    let body = "seq 1 500000; echo '<b>nearly</b> there'; wait_for go";
    let server = TestServer::start_on(site_with_script("", body).await).await;
    let acme = server.start_onboarding(new_tenant("Acme", "own")).await;
    let mut admin = server.sign_in_to_console().await;
    let finished_log = async || {
        admin.open(&format!("/console{}", acme.route(""))).await;
        admin.texts("pre.log").pop().filter(|log| log.ends_with("<b>nearly</b> there"))
    };
    let log = eventually("the log", finished_log).await;
    assert!(log.len() < 70_000);
    assert!(log.contains("bytes left out]"));
    assert_contains(admin.texts(".step.busy .rows").concat(), "Provisioning");
    server.site.write("go", "");
    server.wait_for_onboarding(&acme, "completed").await;
}

#[tokio::test]
async fn a_script_that_times_out_is_killed_with_its_children() {
    let server = TestServer::start_on(site_with_script("timeout = '1s'", "").await).await;
    let cause =
        onboarding_error(&server, "sleep 300 & echo $! >child; echo $$ >parent; wait").await;
    assert_contains(cause, "timed out after 1s");
    assert!(!is_running(&server.site, "child"));
    assert!(!is_running(&server.site, "parent"));
}

#[tokio::test]
async fn exit_code_75_asks_for_another_attempt() {
    let server = TestServer::start_on(
        site_with_script("", "[ -e tried ] || { touch tried; exit 75; }").await,
    )
    .await;
    let acme = server.onboard("Acme", "own").await;
    assert_eq!(server.get_ok(&acme.route("/resources")).await["items"][0]["attempts"], 2);
}

#[tokio::test]
async fn slow_scripts_keep_their_leases_and_do_not_delay_other_tenants() {
    let server = TestServer::start_on(
        site_with_script("", r#"[ "$TENANTRY_TENANT_SLUG" = quick ] || wait_for go"#).await,
    )
    .await;
    let names: Vec<_> = (0..12).map(|number| format!("Slow {number}")).collect();
    let slow =
        join_all(names.iter().map(|name| server.start_onboarding(new_tenant(name, "own")))).await;
    wait_until("twelve scripts", async || server.site.calls().len() == 12).await;
    server.onboard("Quick", "own").await;

    // Let the scripts run for longer than a lease. Each step waits for the leases to be renewed.
    for _ in 0..3 {
        server.advance_clock(TimeDelta::seconds(2));
        let soon = server.hooks.clock.now() + TimeDelta::seconds(7);
        wait_until("renewals", async || server.jobs_due_before(soon).await == 0).await;
    }

    server.site.write("go", "");
    join_all(slow.iter().map(|tenant| server.wait_for_onboarding(tenant, "completed"))).await;
    assert_eq!(server.site.calls().len(), 13);
}

#[tokio::test]
async fn a_script_never_runs_twice_at_once_even_after_a_crash() {
    let body = include_str!("scripts/slow_to_stop.sh");
    let mut site = site_with_script("", body).await;
    let api = site.bootstrap().await;
    let mut process = site.serve(&[]).await;
    let acme = api.start_onboarding(new_tenant("Acme", "own")).await;
    wait_until("the script", async || site.read("pid").ends_with('\n')).await;
    process.stop(Signal::KILL).await;

    let _process = site.serve(&[]).await;
    api.wait_for_onboarding(&acme, "completed").await;
    assert_eq!(site.calls().len(), 2);
    assert!(!site.path("overlap").exists());
    assert!(!is_running(&site, "pid"));
}

#[tokio::test]
async fn another_machine_waits_out_the_timeout_of_an_interrupted_script() {
    let site = site_with_script("timeout = '30m'", "wait_for go").await;
    let report = server::bootstrap(&site, &server::hooks()).await;
    let mut process = site.serve(&[]).await;
    let acme = ApiClient::for_bootstrap_client(&site.url(), &report)
        .start_onboarding(new_tenant("Acme", "own"))
        .await;
    site.wait_for_call("stack provision silo acme").await;
    process.stop(Signal::KILL).await;
    // Without `data/runs`, the next node is like another machine: it cannot tell whether the
    // interrupted script has ended.
    std::fs::rename(site.path("data/runs"), site.path("elsewhere")).unwrap();

    let server = TestServer::serve(site, server::hooks(), report).await;
    server.advance_clock(TimeDelta::minutes(29));
    let waiting = "outbox WHERE last_error = 'waiting for an interrupted run to end'";
    wait_until("the wait", async || server.count_rows(waiting).await == 1).await;
    assert_eq!(server.site.calls().len(), 1);

    server.site.write("go", "");
    server.advance_clock(TimeDelta::minutes(2));
    server.wait_for_onboarding(&acme, "completed").await;
}

#[tokio::test]
async fn resources_wait_for_their_dependencies_and_otherwise_run_in_parallel() {
    let site = Site::new()
        .await
        .with_config("[tiers.all]\nresources = { a = 'silo', b = 'silo', c = 'silo' }")
        .with_script("a", "depends_on = ['b', 'c']", r#"cp "$TENANTRY_INPUT" input"#)
        .with_script("b", "", "touch b; wait_for c")
        .with_script("c", "", "touch c; wait_for b");
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "all").await;
    let input: Value = server.site.read("input").parse().unwrap();
    for name in ["b", "c"] {
        let dependency = &input["dependencies"][name];
        assert_eq!(dependency["outputs"]["home"], format!("made/{}", text(&dependency["id"])));
        assert_eq!(
            dependency["secrets"],
            server.get_ok(&acme.route(&format!("/resources/{name}/secrets"))).await
        );
    }

    server.site.write("calls", "");
    server.offboard(&acme, "completed").await;
    assert_eq!(server.site.calls()[..2], ["a deprovision silo acme", "a check silo acme"]);
}

#[tokio::test]
async fn a_pool_is_created_at_bootstrap_or_if_lazy_once_by_the_first_tenants() {
    let tier = "[tiers.shared]\nresources = { network = 'pool', cluster = 'pool', queue = 'pool' }";
    let site = Site::new()
        .await
        .with_config(tier)
        .with_script("network", "", "")
        .with_script(
            "cluster",
            "lazy = true\ndepends_on = ['network']",
            "[ -e fixed ]; wait_for go",
        )
        .with_script("queue", "per_tenant = true", "");
    let server = TestServer::start_on(site).await;
    let mut calls = server.site.calls();
    calls.sort();
    assert_eq!(calls, ["network provision pool", "queue provision pool"]);

    let first = server.start_onboarding(new_tenant("First", "shared")).await;
    assert_contains(
        text(&server.wait_for_onboarding(&first, "failed").await["error"]),
        "cluster: ./cluster.sh exited",
    );

    server.site.write("fixed", "");
    let mut tenants =
        join_all(["A", "B", "C"].map(|name| server.start_onboarding(new_tenant(name, "shared"))))
            .await;
    server.post_empty(&first.route("/onboarding/retry")).await.expect(202);
    server.site.write("go", "");
    tenants.push(first.clone());
    join_all(tenants.iter().map(|tenant| server.wait_for_onboarding(tenant, "completed"))).await;
    let count =
        |start: &str| server.site.calls().iter().filter(|call| call.starts_with(start)).count();
    assert_eq!(count("network"), 1);
    assert_eq!(count("cluster"), 2);
    assert_eq!(count("queue"), 5);

    server.offboard(&first, "completed").await;
    assert_eq!(count("network"), 1);
    assert_eq!(count("cluster"), 2);
    assert_eq!(count("queue deprovision pool first"), 1);
}

#[tokio::test]
async fn a_script_moves_a_tenant_and_a_failed_move_restores_the_old_placement() {
    let site = site_with_script("per_tenant = true", "")
        .await
        .with_config("[tiers.shared]\nresources = { stack = 'pool' }");
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "shared").await;
    server.site.write("calls", "");
    server.site.script("stack", "if when move; then echo 'disk full'; exit 1; fi");
    let failed = server.cli(&["tenant", "set-tier", "acme", "own", "--wait"]).await.expect_exit(1);
    assert_contains(failed.stderr, "disk full\nThe tenant stays on shared.");
    let calls = ["provision silo", "move silo", "provision pool", "deprovision silo", "check silo"];
    assert_eq!(server.site.calls(), calls.map(|call| format!("stack {call} acme")));

    server.site.script("stack", r#"if when move; then cp "$TENANTRY_INPUT" input; fi"#);
    let pooled = server.get_ok(&acme.route("/resources")).await["items"][0].take();
    server.change_tier(&acme, "own", "completed").await;
    let input: Value = server.site.read("input").parse().unwrap();
    assert_eq!(input["from"]["outputs"], pooled["outputs"]);
    assert_eq!(text(&input["tenant"]["tier"]), "own");
    assert_eq!(server.site.files("made").len(), 2);
}

#[tokio::test]
#[ignore = "needs Terraform; run tests/full"]
async fn the_terraform_example_works() {
    let mut site = Site::empty().await;
    let mut copy = std::process::Command::new("cp");
    copy.arg("-R").arg(process::repository().join("infra/terraform/.")).arg(site.path(""));
    process::run(copy).await.expect_exit(0);
    let address = format!("127.0.0.1:{}", site.port);
    site =
        site.set("server.listen", &address).set("server.public_url", &format!("http://{address}"));
    let api = site.bootstrap().await;
    let rehearsal = site.run(&["rehearse", "--tier", "premium", "--json"]).await.json();
    assert_eq!(
        trials(&rehearsal),
        [
            "stack silo provision: passed",
            "stack silo check: passed",
            "stack silo update: passed",
            "stack silo deprovision: passed",
            "stack silo check: passed"
        ]
    );

    let _process = site.serve(&[]).await;
    let acme = api.onboard("Acme", "premium").await;
    site.run(&["rollout", "start", "stack", "--version", "2.0", "--wait"]).await.expect_exit(0);
    let network = api.get_ok("/resources?name=network").await["items"][0]["outputs"].take();
    let outputs = json!({
        "url": "https://acme.tenants.example.com",
        "network_id": network["network_id"],
        "release": "2.0",
    });
    assert_eq!(api.get_ok("/resources?name=stack").await["items"][0]["outputs"], outputs);
    site.run(&["reconcile"]).await.expect_exit(0);
    assert_eq!(api.offboard(&acme, "completed").await["receipt"]["resources"][1]["verified"], true);
}
