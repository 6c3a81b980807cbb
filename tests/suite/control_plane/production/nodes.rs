//! Tests of several nodes on one PostgreSQL database, behind Caddy or PgBouncer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use futures_util::future::join_all;
use reqwest::Method;

use super::*;

const STACK: &str = include_str!("stack.toml");

/// Starts a node with its own data folder. Only the mail folder is shared between nodes.
async fn start_node(site: &Site, port: u16) -> ServerProcess {
    let folder = site.path(&format!("node-{port}"));
    if std::fs::create_dir(&folder).is_ok() {
        std::os::unix::fs::symlink(site.path("data/mail"), folder.join("mail")).unwrap();
    }
    let mut command = site.command(&["serve"]);
    command.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
    command.env("TENANTRY_SERVER__DATA_DIR", &folder).env("TENANTRY_LOG", "tenantry=debug");
    ServerProcess::start(command, port, folder.with_extension("log")).await
}

/// Waits until the proxy sends requests to each node.
async fn wait_until_proxy_uses_all(url: &str, nodes: &[ServerProcess]) {
    let request_id = uuid::Uuid::new_v4().to_string();
    eventually("the proxy to use each node", async || {
        http().get(format!("{url}/login")).header("x-request-id", &request_id).send().await.ok()?;
        nodes.iter().all(|node| node.log().contains(&request_id)).then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and Caddy; run tests/full"]
async fn three_nodes_lose_nothing_through_a_rolling_restart_and_a_database_restart() {
    let site = Site::new().await.with_config(STACK);
    let first = site::free_ports(4);
    let ports = [first, first + 1, first + 2];
    let database_port = first + 3;
    let folder = site.path("postgres");
    let url = format!("http://127.0.0.1:{}/auth", site.port);
    let mut database = ServerProcess::postgres(database_port, &folder).await;
    let mut site = site
        .set(
            "database.url",
            &format!("postgres://postgres:postgres@127.0.0.1:{database_port}/postgres"),
        )
        .set("secrets.master_key", "a key that is long enough for the purpose")
        .set("server.public_url", &url)
        .set("server.shutdown_delay", "3s");
    for folder in ["made", "data/mail"] {
        std::fs::create_dir_all(site.path(folder)).unwrap();
    }
    let api = site.bootstrap().await;
    let mut nodes = join_all(ports.map(|port| start_node(&site, port))).await;
    let addresses = ports.map(|port| format!("127.0.0.1:{port}"));
    let addresses = addresses.each_ref().map(String::as_str);
    let _proxy = ServerProcess::peer("balancer", site.port, &site.path("caddy"), &addresses).await;
    wait_until_proxy_uses_all(&url, &nodes).await;

    let acme = api.onboard("Acme", "stack").await;
    let app = accept_invitation(&site, &acme).await;
    let mut ann = Browser::new();
    let pending = app.begin(&[]);
    ann.extra_headers.push(("x-request-id", "one-sign-in".into()));
    ann.open(&pending.url).await.sign_in(&acme.admin).await;
    assert!(nodes.iter().all(|node| node.log().contains("one-sign-in")));

    let tokens = app.finish(pending, &ann.url).await;
    let half_done = app.begin(&[]);
    let mut later = Browser::new();
    later.open(&half_done.url).await;

    // Customers keep signing up while each node, and then the database, is restarted.
    let accepted = RefCell::new(vec![acme.id]);
    let rejected_requests = Cell::new(0);
    let is_over = Cell::new(false);
    let load = async {
        while !is_over.get() {
            let name = format!("Customer {}", accepted.borrow().len());
            let request = api.request(Method::POST, "/tenants").header("idempotency-key", &name);
            let response = api.send(request.json(&new_tenant(&name, "stack"))).await;
            if response.status == 503 {
                rejected_requests.set(rejected_requests.get() + 1);
            } else {
                accepted.borrow_mut().push(text(&response.expect(202)["id"]).to_owned());
            }
            // This limits the load to ten new tenants a second.
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    let restarts = async {
        for (index, port) in ports.into_iter().enumerate() {
            assert!(nodes[index].stop(Signal::TERM).await.success());
            nodes[index] = start_node(&site, port).await;
            wait_until_proxy_uses_all(&url, &nodes).await;
        }
        assert_eq!(rejected_requests.get(), 0, "a rolling restart refuses nothing");
        database.stop(Signal::INT).await;
        for (node, address) in nodes.iter().zip(addresses) {
            let has_noticed = || node.log().contains("the database is unavailable").then_some(());
            eventually("the node to notice", async || has_noticed()).await;
            let request =
                http().get(format!("http://{address}/auth/oauth/authorize?client_id=app"));
            let rejected = ApiResponse::fetch(request).await;
            assert_eq!(rejected.status, 503);
            assert_eq!(rejected.headers["retry-after"], "1");
            assert_eq!(status_of(&format!("http://{address}/healthz")).await, 200);
        }
        // Thirty more requests take long enough for several of the proxy's health checks.
        let enough = rejected_requests.get() + 30;
        wait_until("more rejections", async || {
            assert_eq!(status_of(&format!("{url}/oauth/jwks")).await, 200);
            rejected_requests.get() >= enough
        })
        .await;
        database = ServerProcess::postgres(database_port, &folder).await;
        for address in addresses {
            wait_for_http_status(&format!("http://{address}/readyz"), 200).await;
        }
        let before = accepted.borrow().len();
        wait_until("new tenants", async || accepted.borrow().len() > before).await;
        is_over.set(true);
    };
    tokio::join!(load, restarts);

    let accepted: BTreeSet<_> = accepted.take().into_iter().collect();
    for id in &accepted {
        api.wait_for_status(&format!("/tenants/{id}/onboarding"), "completed").await;
        assert_eq!(field_values(&api.get_ok(&format!("/tenants/{id}/users")).await, "id").len(), 1);
    }

    // The last request may have received a 503 after its commit, so one extra tenant is allowed.
    let stored = api.get_ok("/tenants?limit=1000").await;
    assert!(field_values(&stored, "id").len() - accepted.len() <= 1);
    assert!(accepted.is_subset(&site.files("made").into_iter().collect()));

    later.sign_in(&acme.admin).await;
    app.finish(half_done, &later.url).await;
    app.refresh(&tokens).await;
    database.stop(Signal::INT).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer; run tests/full"]
async fn tenantry_works_behind_pgbouncer_in_transaction_mode() {
    let site = Site::new().await;
    let port = site::free_port();
    let direct = site::new_postgres_database("postgres").await;
    let postgres_port = std::env::var("TEST_POSTGRES_PORT").unwrap();
    let _pooler =
        ServerProcess::peer("pgbouncer", port, &site.path("pgbouncer"), &[&postgres_port]).await;
    let url = direct.replace(&format!(":{postgres_port}/"), &format!(":{port}/"));
    let server =
        TestServer::start_on(site.set("database.url", &url).set("database.pooler", "true")).await;

    let names: Vec<_> = (0..12).map(|n| format!("Tenant {n}")).collect();
    let tenants =
        join_all(names.iter().map(|name| server.tenant_with_admin(name, "premium"))).await;
    let app = server.relying_party().await;
    let signed_in = join_all(tenants.iter().map(|tenant| app.sign_in(&tenant.admin, &[]))).await;
    join_all(signed_in.iter().map(|tokens| app.refresh(tokens))).await;
    server.offboard(&tenants[0], "completed").await;
    server.site.run(&["backup", "copy"]).await.expect_exit(0);

    // Without `pooler`, the second process collides with the prepared statements that the first
    // left on PgBouncer's server connections.
    let mut errors = String::new();
    for _ in 0..2 {
        let mut command = server.site.command(&["bootstrap", "--admin-email", ADMIN]);
        command.env("TENANTRY_DATABASE__POOLER", "false");
        errors += &process::run(command).await.stderr;
    }
    assert_contains(errors, "set database.pooler = true");
}

#[tokio::test]
async fn a_node_names_the_config_sections_that_changed_since_bootstrap() {
    let mut site = Site::new().await;
    site.bootstrap().await;
    site.edit_config("self_service = true\n", "");
    site.edit_config("[tiers.basic]", "# Only the layout.\n[tiers.basic]\n\"self_service\"=true");
    let mut node = site.serve(&[]).await;
    let ready = format!("{}/readyz", site.url());
    wait_for_http_status(&ready, 200).await;
    node.stop(Signal::TERM).await;
    assert!(!node.log().contains("differs"), "{}", node.log());

    let site = site.set("tiers.basic.limits.users", "5");
    let node = site.serve(&[]).await;
    wait_for_http_status(&ready, 200).await;
    assert_contains(node.log(), "changed [tiers] of the config");
    assert_contains(site.run(&["doctor"]).await.expect_exit(1).stdout, "changed [tiers]");

    let again = ["bootstrap", "--json"];
    assert_eq!(site.run(&again).await.json()["changes"].as_array().unwrap().len(), 1);
    assert_eq!(site.run(&again).await.json()["changes"], json!([]));
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_read_only_database_is_an_outage() {
    use sqlx::{Connection, Executor};
    let site = Site::new().await;
    let port = site::free_port();
    let mut database = ServerProcess::postgres(port, &site.path("postgres")).await;
    let url = format!("postgres://postgres:postgres@127.0.0.1:{port}/postgres");
    let mut site = site.set("database.url", &url);
    let api = site.bootstrap().await;
    let node = site.serve(&[]).await;
    let ready = format!("{}/readyz", site.url());
    api.onboard("Acme", "basic").await;
    let mut operator = sqlx::PgConnection::connect(&url).await.unwrap();

    operator.execute("ALTER SYSTEM SET default_transaction_read_only = on").await.unwrap();
    operator.execute("SELECT pg_reload_conf()").await.unwrap();
    wait_for_http_status(&ready, 503).await;
    assert_contains(node.log(), "it is read-only");
    assert_eq!(api.post("/tenants", new_tenant("Globex", "basic")).await.status, 503);
    assert_eq!(status_of(&format!("{ready}?exclude=database")).await, 200);

    operator.execute("ALTER SYSTEM RESET default_transaction_read_only").await.unwrap();
    operator.execute("SELECT pg_reload_conf()").await.unwrap();
    wait_for_http_status(&ready, 200).await;
    api.onboard("Globex", "basic").await;
    database.stop(Signal::INT).await;
}

#[tokio::test]
async fn a_worker_with_an_older_config_leaves_a_new_tiers_job_for_a_newer_worker() {
    let mut site = Site::new().await;
    let port = site::free_port();
    let api = site.bootstrap().await;
    let mut worker = site.command(&["serve", "--only", "worker"]);
    worker.env("TENANTRY_SERVER__LISTEN", format!("127.0.0.1:{port}"));
    let mut old = ServerProcess::start(worker, port, site.path("old.log")).await;
    let site = site.with_config("[tiers.gold]\nresources = { orders = 'silo' }");
    let mut new = site.serve(&["--only", "api"]).await;
    let acme = api.post("/tenants", new_tenant("Acme", "gold")).await.expect(202);
    wait_until("the old worker", async || old.log().contains("job failed")).await;
    tokio::join!(old.stop(Signal::TERM), new.stop(Signal::TERM));

    let _node = site.serve(&[]).await;
    api.wait_for_status(&format!("/tenants/{}/onboarding", text(&acme["id"])), "completed").await;
}
