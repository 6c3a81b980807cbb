//! Tests that a command which leads to deleting data warns of it, and asks first in a terminal.

use std::io::Write;
use std::process::{Command, Stdio};

use super::*;

/// Runs the CLI in a pseudo-terminal, types `answer`, and returns everything that it printed.
async fn in_terminal(shop: &Installation, arguments: &str, answer: &'static str) -> String {
    let line = format!("'{}' {arguments}", env!("CARGO_BIN_EXE_tenantry"));
    let mut command: Command = shop.site.command_of("script", &["-qec", &line, "/dev/null"]);
    command.envs(shop.cli_environment()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let running = tokio::task::spawn_blocking(move || {
        let mut child = command.spawn().unwrap();
        let mut keyboard = child.stdin.take().unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        String::from_utf8_lossy(&child.wait_with_output().unwrap().stdout).into_owned()
    });
    running.await.unwrap()
}

#[tokio::test]
#[ignore = "needs util-linux's script; run tests/full"]
async fn the_cli_asks_for_confirmation_and_answering_no_changes_nothing() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;

    let printed = in_terminal(&shop, "tenant set-tier acme notes", "\n").await;
    assert_contains(
        &printed,
        "The tenant loses shop. Its data is retained for 7d and then destroyed.",
    );
    assert_contains(&printed, "nothing was changed");
    shop.get(&acme.route("/tier-change")).await.expect(404);
    assert_contains(in_terminal(&shop, "tenant set-tier acme notes --wait", "y\n").await, "[y/N]");
    assert_eq!(shop.get_ok(&acme.route("")).await["tier"], "notes");

    let purge = format!("resource purge {}", text(&shop.retained_copies(&acme).await[0]["id"]));
    assert_contains(in_terminal(&shop, &purge, "n\n").await, "It is the only copy");
    let printed = in_terminal(&shop, "tenant offboard acme --retention 0s", "no\n").await;
    assert_contains(
        printed,
        "destroys its users and its data in notes, shop (retained copies too) at once",
    );
    assert_eq!(shop.get_ok(&acme.route("")).await["status"], "active");
    assert_eq!(shop.retained_copies(&acme).await.len(), 1);

    assert!(!in_terminal(&shop, "tenant offboard acme --yes", "").await.contains("[y/N]"));
    shop.wait_until_idle().await;
    shop.back_up("leaving").await;
    let shop = shop.restore("leaving").await;
    let printed = in_terminal(&shop, "reconcile --release", "n\n").await;
    assert_contains(
        &printed,
        "the offboarding of acme erases its users and destroys its resources",
    );
    assert_contains(&printed, "nothing was changed");
    let printed = in_terminal(&shop, "reconcile --release", "yes\n").await;
    assert_contains(printed, "The installation is released");
}

#[tokio::test]
async fn the_console_says_which_data_an_action_deletes() {
    let shop = Installation::start(Engine::Sqlite, Schema::PLAIN).await;
    let acme = shop.onboard("Acme", "silo").await;
    let mut console = shop.sign_in_to_console().await;
    console.open(&format!("/console/tenants/{}/manage", acme.id)).await;
    console.expect(200, "its users and its data in shop are destroyed for good");
    console.press("Show the plan", &[("tier", "notes")]).await;
    let question = console.texts("[role=dialog]").join(" ");
    assert_contains(
        question,
        "The tenant loses shop. Its data is retained for 7d and then destroyed.",
    );

    console.press("Change tier", &[]).await;
    shop.wait_until_idle().await;
    console.open("/console/resources?role=retained").await.expect(200, "Until");
    assert_contains(console.texts("[role=dialog]").join(" "), "the retained silo of shop now?");
}
