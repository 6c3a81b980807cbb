//! Tests of an operator who copies the PostgreSQL server, and points the resource's `url` at the
//! copy.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;

/// The original PostgreSQL server and, after [`Self::copy`], its copy.
struct Servers {
    folder: tempfile::TempDir,
    old: ServerProcess,
    old_port: u16,
    new: Option<ServerProcess>,
    new_port: u16,
}

fn url(port: u16) -> String {
    format!("postgres://provisioner:provisioner@127.0.0.1:{port}/postgres")
}

impl Servers {
    /// An installation whose `shop` is on a server of its own.
    async fn start() -> (Self, Installation) {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let old_port = site::free_port();
        let old = ServerProcess::postgres(old_port, &folder.path().join("old")).await;
        let site = installation::site(Engine::Postgres, Schema::PLAIN, "").await;
        let shop =
            Installation::start_on(site.set("resources.shop.url", &url(old_port)), Schema::PLAIN);
        (Self { folder, old, old_port, new: None, new_port: site::free_port() }, shop.await)
    }

    /// Copies the old server's files while it is stopped, and starts both.
    async fn copy(&mut self) {
        let [from, to] = ["old", "new"].map(|name| self.folder.path().join(name));
        if let Some(mut earlier) = self.new.take() {
            earlier.stop(Signal::INT).await;
            std::fs::remove_dir_all(&to).unwrap();
        }
        self.old.stop(Signal::INT).await;
        assert!(Command::new("cp").arg("-a").arg(&from).arg(&to).status().unwrap().success());
        self.old = ServerProcess::postgres(self.old_port, &from).await;
        self.new = Some(ServerProcess::postgres(self.new_port, &to).await);
    }
}

async fn point_at(shop: Installation, url: &str) -> Installation {
    shop.restart(async |site| site.set("resources.shop.url", url)).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn moves_are_blocked_until_the_copy_is_verified_as_complete() {
    let (mut servers, shop) = Servers::start().await;
    let pooled = shop.onboard("Pooled", "pool").await;
    let siloed = shop.onboard("Siloed", "silo").await;
    let mut written = shop.write_rows(&siloed, 10).await;
    let in_pool = shop.write_rows(&pooled, 10).await;
    servers.copy().await;
    let shop = point_at(shop, &url(servers.new_port)).await;

    // The registry still gives out the old server, so these rows are missing from the copy.
    written.extend(shop.write_rows(&siloed, 5).await);

    let cause = format!("the registry hands it out at 127.0.0.1:{}", servers.old_port);
    assert_contains(
        shop.cli(&["tenant", "set-tier", "siloed", "pool"]).await.expect_exit(1).stderr,
        &cause,
    );
    assert_contains(shop.site.run(&["bootstrap"]).await.expect_exit(0).stderr, &cause);
    assert_contains(shop.site.run(&["doctor"]).await.expect_exit(1).stdout, &cause);

    let findings = shop.reconcile(&[]).await;
    assert_eq!(findings.len(), 2, "{findings:#?}");
    for finding in &findings {
        assert_contains(finding, &cause);
    }

    let findings = shop.reconcile(&["--update-registry"]).await.join("\n");
    assert_contains(findings, "the copy is out of date: the table items has 15 rows");
    let old_share = shop.connect_current(&pooled, "shop").await.unwrap();
    assert_eq!(old_share.row_ids().await.unwrap(), in_pool);
    written.extend(shop.write_rows(&siloed, 1).await);

    // With a fresh copy the registry can switch, and the old server then rejects writes.
    servers.copy().await;
    let stale =
        [shop.connect_current(&pooled, "shop").await, shop.connect_current(&siloed, "shop").await];
    shop.cli(&["reconcile", "--update-registry"]).await.expect_exit(0);
    for connection in stale {
        let error = connection.unwrap().insert(&installation::new_row_ids(1)).await.unwrap_err();
        assert_contains(error.to_string(), "look its resource up again");
    }

    servers.old.stop(Signal::INT).await;
    written.extend(shop.write_rows(&siloed, 1).await);
    shop.move_to(&siloed, "pool").await;
    assert_eq!(shop.row_ids(&siloed).await, written);
    assert_eq!(shop.row_ids(&pooled).await, in_pool);
    assert_empty(&shop.reconcile(&[]).await);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn an_unreachable_old_server_must_be_listed_in_former_servers() {
    let (mut servers, shop) = Servers::start().await;
    let acme = shop.onboard("Acme", "silo").await;
    let written = shop.write_rows(&acme, 10).await;
    servers.copy().await;
    servers.old.stop(Signal::INT).await;
    let shop = point_at(shop, &url(servers.new_port)).await;
    assert_contains(&shop.reconcile(&["--update-registry"]).await[0], "list it in former_servers");

    let former = format!("['127.0.0.1:{}']", servers.old_port);
    let shop = shop.restart(async |site| site.set("resources.shop.former_servers", &former)).await;
    shop.cli(&["reconcile", "--update-registry"]).await.expect_exit(0);
    assert_eq!(shop.row_ids(&acme).await, written);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run tests/full"]
async fn a_new_host_name_for_the_same_server_does_not_block_writes() {
    let shop = Installation::start(Engine::Postgres, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let mut written = shop.write_rows(&acme, 2).await;
    let renamed = site::postgres_url("provisioner", "postgres").replace("127.0.0.1", "localhost");
    let shop = point_at(shop, &renamed).await;
    shop.cli(&["reconcile", "--update-registry"]).await.expect_exit(0);
    assert_eq!(
        shop.registry_rows(&acme, "shop", "current").await[0]["outputs"]["host"],
        "localhost"
    );
    written.extend(shop.write_rows(&acme, 2).await);
    assert_eq!(shop.row_ids(&acme).await, written);
}
