//! Runs the commands in the manual's disaster recovery page, exactly as they are written there.

use rustix::process::Signal;

use super::application::Connection;
use super::installation::new_row_ids;
use super::*;
use crate::harness::process::{self, CommandOutput};

/// The commands in the `sh` blocks under one heading of the page.
fn commands_under(heading: &str) -> String {
    let page = process::repository().join("docs/guides/disaster-recovery.md");
    let page = std::fs::read_to_string(page).unwrap();
    let (_, after) = page.split_once(&format!("# {heading}\n")).expect(heading);
    let section = after.split("\n#").next().unwrap();
    let blocks = section.split("```sh\n").skip(1);
    let commands: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    assert!(!commands.is_empty(), "there are no commands under {heading}");
    commands
}

async fn run_section(site: &Site, heading: &str) -> CommandOutput {
    let binary = std::path::Path::new(env!("CARGO_BIN_EXE_tenantry"));
    let path = format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = site.command_of("sh", &["-ec", &commands_under(heading)]);
    command.env("PATH", path);
    process::run(command).await
}

async fn connect(api: &ApiClient, tenant: &Tenant) -> Connection {
    let resources = api.get_ok(&tenant.route("/resources")).await;
    let path = text(&resources["items"][0]["outputs"]["path"]);
    Connection::open(path, tenant, IdFormat::Hyphenated).await.unwrap()
}

#[tokio::test]
async fn the_commands_in_the_manual_recover_an_installation() {
    let mut site = Site::new().await.with_new_database(false).await;
    site.write("orders/0001_orders.sql", Schema::PLAIN.sql);
    let api = site.bootstrap().await;
    let mut node = site.serve(&[]).await;
    let acme = api.onboard("Acme", "basic").await;
    run_section(&site, "Before you need it").await.expect_exit(0);
    api.change_tier(&acme, "premium", "completed").await;
    let globex = api.onboard("Globex", "premium").await;
    let written = new_row_ids(3);
    for tenant in [&acme, &globex] {
        connect(&api, tenant).await.insert(&written).await.unwrap();
    }

    // The disaster: Tenantry's database and its master key are both lost.
    node.stop(Signal::TERM).await;
    let mut site = site.with_new_database(false).await;
    std::fs::remove_file(site.path("data/master.key")).unwrap();

    assert_contains(
        run_section(&site, "1. Restore").await.expect_exit(0).stdout,
        "The installation is held",
    );
    assert_eq!(commands_under("2. Serve"), "tenantry serve\n");

    let mut node = site.serve(&[]).await;
    let compared = run_section(&site, "3. Compare").await.expect_exit(1).stdout;
    assert_contains(&compared, "diverged");
    assert_contains(&compared, &globex.id);
    assert_contains(run_section(&site, "4. Release").await.stdout, "The installation is released");

    site.environment.push(("TENANT_ID".to_owned(), globex.id.clone()));
    run_section(&site, "5. Bring back tenants that are newer than the backup").await.expect_exit(0);
    for tenant in [&acme, &globex] {
        api.wait_for_onboarding(tenant, "completed").await;
        assert_eq!(connect(&api, tenant).await.row_ids().await.unwrap(), written);
    }

    assert_contains(
        run_section(&site, "6. Review what is retained").await.expect_exit(0).stdout,
        "retained",
    );

    node.stop(Signal::TERM).await;
    let snapshot = "If you restored the database by other means";
    assert_contains(
        run_section(&site, snapshot).await.expect_exit(0).stdout,
        "The installation is held",
    );
    let _node = site.serve(&[]).await;
    run_section(&site, "If a tenant's database was restored or moved").await.expect_exit(0);
}
