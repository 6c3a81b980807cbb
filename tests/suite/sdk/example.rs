//! Tests of the example application in `infra/example`, started with its `run` script.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::process::{ServerProcess, repository};
use crate::harness::*;

/// A caller of the example's orders API, with one tenant's token.
struct Shopper {
    url: String,
    token: String,
}

impl Shopper {
    async fn order(&self, item: &str) {
        ApiResponse::fetch(
            http().post(&self.url).bearer_auth(&self.token).json(&json!({"item": item})),
        )
        .await
        .expect(201);
    }

    async fn orders(&self) -> Value {
        ApiResponse::fetch(http().get(&self.url).bearer_auth(&self.token)).await.expect(200)
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL, Caddy and the example's binary; run tests/full"]
async fn each_tenant_sees_only_its_own_rows_during_moves_and_while_tenantry_is_down() {
    let site = Site::empty().await;
    let port = site::free_ports(12);
    let mut command = std::process::Command::new(repository().join("infra/example/run"));
    command.arg(port.to_string()).arg(site.path("example"));
    command.env("BIN", Path::new(env!("CARGO_BIN_EXE_tenantry")).parent().unwrap());
    let mut example = ServerProcess::start(command, port, site.path("example.log")).await;
    wait_until("the example", async || example.log().contains("first password")).await;

    let mut user = Browser::new();
    user.open(&format!("http://globex.localhost:{port}/")).await;
    user.submit(&[("email", "user@globex.example"), ("password", "change me now")]).await;
    user.submit(&[("password", PASSWORD)]).await.expect(200, "your own instance");
    user.submit(&[("item", "<b>anvil</b>")]).await.expect(200, "<b>anvil</b>");

    let settings = site.read("example/cli.env");
    let [url, id, secret] =
        [0, 1, 2].map(|n| settings.lines().nth(n).unwrap().split_once('=').unwrap().1);
    let api = ApiClient::for_client(url, id, secret, "");
    let mut shops = Vec::new();
    for (name, tier) in
        [("Mover", "basic"), ("Pooled", "basic"), ("Bridged", "standard"), ("Siloed", "premium")]
    {
        let tenant = api.onboard(name, tier).await;
        let url = format!("http://{}.localhost:{port}/api/orders", tenant.slug);
        let shopper = Shopper { url, token: api.machine_token(&tenant).await };
        shopper.order(name).await;
        shops.push((tenant, shopper, json!({"items": [name], "own_instance": tier == "premium"})));
    }

    // One tenant's token does not work on another tenant's host.
    ApiResponse::fetch(http().get(&shops[1].1.url).bearer_auth(&shops[0].1.token))
        .await
        .expect(403);

    // One tenant reads and writes throughout each move. It must never miss one of its rows or see
    // another tenant's.
    let (mover, shopper, _) = shops.remove(0);
    let mut placed = vec!["Mover".to_owned()];
    for tier in ["standard", "basic", "premium", "basic"] {
        let is_done = AtomicBool::new(false);
        let moving = async {
            api.change_tier(&mover, tier, "completed").await;
            is_done.store(true, Ordering::SeqCst);
        };
        let shopping = async {
            let mut was_done = false;
            while !was_done {
                was_done = is_done.load(Ordering::SeqCst);
                assert_eq!(shopper.orders().await["items"], json!(placed[..placed.len().min(100)]));
                placed.insert(0, format!("item {}", placed.len()));
                shopper.order(&placed[0]).await;
            }
        };
        tokio::join!(moving, shopping);
    }

    // A client that only reads never hits the write block, but must still find the new database.
    api.change_tier(&mover, "standard", "completed").await;
    assert_eq!(shopper.orders().await["items"][0], placed[0]);

    // The application keeps working after Tenantry has stopped.
    let tenantry = site.read("example/logs/tenantry.pid").trim().parse().unwrap();
    kill_process(Pid::from_raw(tenantry).unwrap(), Signal::TERM).unwrap();
    eventually("Tenantry to stop", async || http().get(url).send().await.err()).await;
    for (_, shopper, expected) in &shops {
        assert_eq!(shopper.orders().await, *expected);
        shopper.order("another").await;
    }

    example.stop(Signal::TERM).await;
    assert!(
        (port..port + 12).all(|port| std::net::TcpStream::connect(("127.0.0.1", port)).is_err())
    );
}
