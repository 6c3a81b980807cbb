//! Tests of loading the config: errors with line numbers, environment overrides and relative paths.

use crate::harness::*;

const MINIMAL: &str = "[server]\npublic_url = 'http://127.0.0.1:1'\n[tiers.basic]\n";

/// Starts `serve` with an invalid config, and returns its stderr.
async fn config_error(site: &Site, config: impl AsRef<[u8]>) -> String {
    site.write("tenantry.toml", config);
    site.run(&["serve"]).await.expect_exit(2).stderr
}

#[tokio::test]
async fn a_mistake_is_named_with_its_line() {
    let site = Site::empty().await;
    for (addition, expected) in [
        (
            "self_servise = true",
            "line 4: unknown key `tiers.basic.self_servise`; did you mean `self_service`?",
        ),
        ("[maill]", "line 4: unknown key `maill`; did you mean `mail`?"),
        ("trial = 'a while'", "line 4: tiers.basic.trial: must be a duration"),
        ("self_service = 'yes'", "line 4: tiers.basic.self_service: invalid type"),
        (
            "resources = { a = 'shared' }",
            "line 4: tiers.basic.resources.a: `shared` must be one of: pool,",
        ),
        (
            "\nresources = { a = 'pool' }",
            "line 5: tiers.basic.resources.a: there is no [resources.a]",
        ),
        (
            "[resources.a]\ndriver = 'sqlite'\nmigration = 'x'",
            "line 6: unknown key `resources.a.migration`",
        ),
        (
            "[resources.a]\ndriver = 'sqlite'\nmigrations = 'x'",
            "line 6: resources.a.migrations: there is no",
        ),
        ("[resources.a]", "line 4: resources.a.driver is required"),
        ("[resources.'../a']\ndriver = 'sqlite'", "a name is 1 to 64 letters"),
        ("[clients.a]", "line 4: clients.a.redirect_uris: authorization_code needs at least one"),
        (
            "[clients.a]\nredirect_uris = ['/cb']",
            "line 5: clients.a.redirect_uris[0]: must be an absolute",
        ),
        ("[mail]\nfrom = 'nobody'", "line 5: mail.from"),
        (
            "[mail]\nsmtp_url = { env = 'UNSET' }",
            "line 5: mail.smtp_url: the environment variable UNSET",
        ),
        ("[secrets]\nmaster_key = 'short'", "line 5: secrets.master_key: must be at least 32"),
        ("[resources.a]\ndriver = 'command'", "line 4: resources.a.command: is required"),
        (
            "[resources.a]\ndriver = 'sqlite'\ntimeout = '1s'",
            "line 6: resources.a.timeout: is not for the",
        ),
        (
            "[resources.a]\ndriver = 'sqlite'\ndepends_on = ['a']",
            "line 6: resources.a.depends_on: leads to a circle",
        ),
        ("oops", "line 4: "),
    ] {
        assert_contains(config_error(&site, format!("{MINIMAL}{addition}")).await, expected);
    }

    assert_contains(config_error(&site, "[tiers.basic]").await, "server.public_url is required");
    assert_contains(
        config_error(&site, MINIMAL.replace("[tiers.basic]", "")).await,
        "at least one tier",
    );
    assert_contains(
        config_error(&site, MINIMAL.replace("http://", "")).await,
        "line 2: server.public_url",
    );
    assert_contains(config_error(&site, b"# a\n# caf\xe9").await, "line 2 is not UTF-8");
    assert_contains(
        site.run(&["serve", "--config", "nowhere"]).await.expect_exit(2).stderr,
        "run `tenantry init`",
    );
}

#[tokio::test]
async fn a_config_error_never_quotes_a_secret() {
    let site = Site::empty().await;
    for line in
        ["smtp_url = 'smtp://a:hunter2@x", "smtp_url = 'ftp://a:hunter2@x'", "smtp_ur = 'hunter2'"]
    {
        assert!(!config_error(&site, format!("{MINIMAL}[mail]\n{line}")).await.contains("hunter2"));
    }
}

#[tokio::test]
async fn the_environment_overrides_any_key() {
    let site = Site::new()
        .await
        .with_config("[tiers.Extra-Large]")
        .set("tiers.extra_large.self_service", "true")
        .set("tiers.extra_large.price", "12345")
        .set("server.trusted_proxies", "['10.0.0.1', '10.1.0.0/16']");
    let config = site.config();
    let tier = config.tiers.get("Extra-Large").unwrap();
    assert!(tier.self_service);
    assert_eq!(tier.price.as_deref(), Some("12345"));
    assert_eq!(config.server.trusted_proxies.len(), 2);

    let stderr = site.set("server.lisen", "x").run(&["serve"]).await.expect_exit(2).stderr;
    assert_contains(
        stderr,
        "TENANTRY_SERVER__LISEN: unknown key `server.lisen`; did you mean `listen`?",
    );
}

#[tokio::test]
async fn paths_and_secret_files_are_relative_to_the_configs_folder() {
    let site = Site::empty().await;
    let config = format!("\u{feff}{MINIMAL}[secrets]\nmaster_key = {{ file = 'key' }}");
    site.write("etc/main.toml", config.replace('\n', "\r\n"));
    site.write("etc/key", format!("{}\r\n", "k".repeat(32)));
    let mut command = site.command(&["bootstrap", "--admin-email", ADMIN]);
    command.env("TENANTRY_CONFIG", "etc/main.toml");
    assert_contains(process::run(command).await.expect_exit(0).stdout, "TENANTRY_CLIENT_SECRET=");
    assert_eq!(site.files(""), ["etc"]);
    assert!(!site.path("etc/data/master.key").exists());
}
