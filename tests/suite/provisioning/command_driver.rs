//! The `command` driver, with real scripts.

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::harness::api::new_tenant;
use crate::harness::scripts::is_running;
use crate::harness::*;

async fn site(settings: &str, body: &str) -> Site {
    Site::new()
        .await
        .with_config("[tiers.own]\nresources = { stack = 'silo' }")
        .with_script("stack", settings, body)
}

async fn cause(server: &TestServer, body: &str) -> (Tenant, String) {
    server.site.script("stack", body);
    let tenant = server.start_onboarding(new_tenant("Acme", "own")).await;
    let failed = server.wait_for_onboarding(&tenant, "failed").await;
    (tenant, text(&failed["error"]).to_owned())
}

#[tokio::test]
async fn a_script_gets_a_clean_environment_and_its_secrets_are_kept() {
    let body = concat!(
        r#"env >environment; cp "$TENANTRY_INPUT" input; "#,
        r#"echo "key-of-$TENANTRY_RESOURCE_ID $TOKEN $INLINE $REGION""#
    );
    let site =
        site("env = { REGION = 'eu', INLINE = 'also secret', TOKEN = { file = 'token' } }", body)
            .await;
    site.write("token", "hunter2-hunter2");
    let server = TestServer::start_on(site).await;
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

    assert_eq!(resource["outputs"], json!({"home": format!("made/{id}"), "at": "1"}));
    assert_eq!(
        server.cli(&["resource", "log", id]).await.expect_exit(0).stdout.trim(),
        "[secret] [secret] [secret] eu"
    );
    assert_eq!(
        (server.tables_containing("key-of-").await, server.site.files("data/runs")),
        (vec![], vec![])
    );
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
async fn a_failure_has_its_cause() {
    let server = TestServer::start_on(site("", "").await).await;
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
        assert_contains(cause(&server, body).await.1, expected);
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
    let server = TestServer::start_on(site("", body).await).await;
    let acme = server.start_onboarding(new_tenant("Acme", "own")).await;
    let mut admin = server.sign_in_to_console().await;
    let log = eventually("the log", async || {
        admin
            .open(&format!("/console{}", acme.route("")))
            .await
            .texts("pre.log")
            .pop()
            .filter(|log| log.ends_with("<b>nearly</b> there"))
    });
    let log = log.await;
    assert!(log.len() < 70_000 && log.contains("bytes left out]"));
    assert_contains(admin.texts(".step.busy .rows").concat(), "Provisioning");
    server.site.write("go", "");
    server.wait_for_onboarding(&acme, "completed").await;
}

#[tokio::test]
async fn a_script_that_times_out_is_killed_with_its_children() {
    let server = TestServer::start_on(site("timeout = '1s'", "").await).await;
    let (_, cause) = cause(&server, "sleep 300 & echo $! >child; echo $$ >parent; wait").await;
    assert_contains(cause, "timed out after 1s");
    assert!(!is_running(&server.site, "child") && !is_running(&server.site, "parent"));
}

#[tokio::test]
async fn exit_code_75_asks_for_another_attempt() {
    let server =
        TestServer::start_on(site("", "[ -e tried ] || { touch tried; exit 75; }").await).await;
    let acme = server.onboard("Acme", "own").await;
    assert_eq!(server.get_ok(&acme.route("/resources")).await["items"][0]["attempts"], 2);
}

#[tokio::test]
async fn slow_scripts_keep_their_leases_and_hold_no_one_up() {
    let server = TestServer::start_on(
        site("", r#"[ "$TENANTRY_TENANT_SLUG" = quick ] || wait_for go"#).await,
    )
    .await;
    let names: Vec<_> = (0..12).map(|number| format!("Slow {number}")).collect();
    let slow =
        join_all(names.iter().map(|name| server.start_onboarding(new_tenant(name, "own")))).await;
    eventually("twelve scripts", async || (server.site.calls().len() == 12).then_some(())).await;
    server.onboard("Quick", "own").await;

    // Longer than a lease, in steps that each wait for a renewal.
    for _ in 0..3 {
        server.advance_clock(TimeDelta::seconds(2));
        let soon = server.hooks.clock.now() + TimeDelta::seconds(7);
        eventually("renewals", async || (server.jobs_due_before(soon).await == 0).then_some(()))
            .await;
    }
    server.site.write("go", "");
    join_all(slow.iter().map(|tenant| server.wait_for_onboarding(tenant, "completed"))).await;
    assert_eq!(server.site.calls().len(), 13);
}

#[tokio::test]
async fn a_script_never_runs_twice_at_once_even_after_a_crash() {
    // The first run takes its time over SIGTERM, as Terraform does.
    let body = "mkdir running || { touch overlap; exit 1; }
                if mkdir first; then
                  trap 'sleep 9; rmdir running; exit 1' TERM
                  echo $$ >pid; wait_for never
                fi
                rmdir running";
    let mut site = site("", body).await;
    let api = site.bootstrap().await;
    let mut process = site.serve(&[]).await;
    let acme = api.start_onboarding(new_tenant("Acme", "own")).await;
    eventually("the script", async || site.read("pid").ends_with('\n').then_some(())).await;
    process.stop(Signal::KILL).await;

    let _process = site.serve(&[]).await;
    api.wait_for_onboarding(&acme, "completed").await;
    assert_eq!(
        (site.calls().len(), site.path("overlap").exists(), is_running(&site, "pid")),
        (2, false, false)
    );
}

#[tokio::test]
async fn another_machine_waits_out_the_timeout_of_an_interrupted_script() {
    let site = site("timeout = '30m'", "wait_for go").await;
    let report = server::bootstrap(&site, &server::hooks()).await;
    let mut process = site.serve(&[]).await;
    let acme = ApiClient::for_bootstrap_client(&site.url(), &report)
        .start_onboarding(new_tenant("Acme", "own"))
        .await;
    site.wait_for_call("stack provision silo acme").await;
    process.stop(Signal::KILL).await;
    // Only the machine that ran it has the proof that it has ended.
    std::fs::rename(site.path("data/runs"), site.path("elsewhere")).unwrap();

    let server = TestServer::serve(site, server::hooks(), report).await;
    server.advance_clock(TimeDelta::minutes(29));
    let waiting = "outbox WHERE last_error = 'waiting for an interrupted run to end'";
    eventually("the wait", async || (server.count_rows(waiting).await == 1).then_some(())).await;
    assert_eq!(server.site.calls().len(), 1);
    server.site.write("go", "");
    server.advance_clock(TimeDelta::minutes(2));
    server.wait_for_onboarding(&acme, "completed").await;
}

#[tokio::test]
async fn resources_wait_for_what_they_depend_on_and_otherwise_run_side_by_side() {
    let site = (Site::new()
        .await
        .with_config("[tiers.all]\nresources = { a = 'silo', b = 'silo', c = 'silo' }"))
    .with_script("a", "depends_on = ['b', 'c']", r#"cp "$TENANTRY_INPUT" input"#)
    .with_script("b", "", "touch b; wait_for c")
    .with_script("c", "", "touch c; wait_for b");
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "all").await;
    let input: Value = server.site.read("input").parse().unwrap();
    for name in ["b", "c"] {
        let needed = &input["dependencies"][name];
        assert_eq!(needed["outputs"]["home"], format!("made/{}", text(&needed["id"])));
        assert_eq!(
            needed["secrets"],
            server.get_ok(&acme.route(&format!("/resources/{name}/secrets"))).await
        );
    }
    server.site.write("calls", "");
    server.offboard(&acme, "completed").await;
    assert_eq!(server.site.calls()[..2], ["a deprovision silo acme", "a check silo acme"]);
}

#[tokio::test]
async fn a_pool_is_made_at_bootstrap_or_once_by_the_first_tenants() {
    let tier = "[tiers.shared]\nresources = { network = 'pool', cluster = 'pool', queue = 'pool' }";
    let site = (Site::new().await.with_config(tier).with_script("network", "", ""))
        .with_script(
            "cluster",
            "lazy = true\ndepends_on = ['network']",
            "[ -e mended ]; wait_for go",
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
    server.site.write("mended", "");
    let mut tenants =
        join_all(["A", "B", "C"].map(|name| server.start_onboarding(new_tenant(name, "shared"))))
            .await;
    server.post_empty(&first.route("/onboarding/retry")).await.expect(202);
    server.site.write("go", "");
    tenants.push(first.clone());
    join_all(tenants.iter().map(|tenant| server.wait_for_onboarding(tenant, "completed"))).await;
    let count =
        |start: &str| server.site.calls().iter().filter(|call| call.starts_with(start)).count();
    assert_eq!((count("network"), count("cluster"), count("queue")), (1, 2, 5));

    server.offboard(&first, "completed").await;
    assert_eq!(
        (count("network"), count("cluster"), count("queue deprovision pool first")),
        (1, 2, 1)
    );
}

#[tokio::test]
async fn a_script_moves_a_tenant_and_a_failed_move_gives_the_old_place_back() {
    let site = site("per_tenant = true", "")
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
    assert_eq!(
        (&input["from"]["outputs"], text(&input["tenant"]["tier"])),
        (&pooled["outputs"], "own")
    );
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
    assert!(
        field_values(&rehearsal["trials"], "verdict").iter().all(|verdict| *verdict == "passed"),
        "{rehearsal:#}"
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
