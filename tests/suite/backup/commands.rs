//! Backup, restore and the rotation of the master key, through the real binary.

use crate::harness::*;
use crate::identity::Authenticator;

/// The rows of a backup by table, in an order and a form of JSON that both databases share.
fn rows(site: &Site, file: &str) -> Vec<String> {
    let (text, mut table, mut rows) = (site.read(file), String::new(), Vec::new());
    for mut line in text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        if let Some(name) = line["table"].as_str() {
            table = name.to_owned();
        } else if let Some(cells) = line.as_array_mut() {
            for cell in cells.iter_mut() {
                *cell = cell.as_str().and_then(|text| text.parse().ok()).unwrap_or(cell.clone());
                cell.sort_all_objects();
            }
            // A restore notes in the installation's row when its hold began.
            if table == "installation" {
                cells.pop();
            }
            rows.push(format!("{table} {line}"));
        }
    }
    rows.sort();
    rows
}

/// Points the site at a new database: PostgreSQL if there is one, and else SQLite.
pub async fn moved(site: Site, to_postgres: bool) -> Site {
    let mut site = site;
    site.environment.retain(|(name, _)| name != "TENANTRY_DATABASE__URL");
    for file in site.files("data").iter().filter(|name| name.starts_with("tenantry.db")) {
        std::fs::remove_file(site.path("data").join(file)).unwrap();
    }
    match to_postgres {
        true => site.set("database.url", &site::new_postgres_database("postgres").await),
        false => site,
    }
}

pub fn has_postgres() -> bool {
    std::env::var("TEST_DATABASE").as_deref() == Ok("postgres")
}

/// Under `tests/full` it goes from SQLite to PostgreSQL and back.
#[tokio::test]
async fn passwords_second_factors_and_refresh_tokens_survive_a_move() {
    let mut server = TestServer::start_on(moved(Site::new().await, false).await).await;
    let acme = server.tenant_with_admin("Ünal \"&\" Co\\", "premium").await;
    server
        .patch(&acme.route(""), json!({"metadata": {"z": null, "a": [1.5, "\n"]}}))
        .await
        .expect(200);
    server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let app = server.relying_party().await;
    let mut tokens = app.sign_in("bo@acme.test", &[]).await;
    let phone = Authenticator::of(&server, &acme.admin).await;
    server.wait_for_jobs().await;
    let made = server.site.run(&["backup", "live.backup"]).await.expect_exit(0);
    assert_contains(&made.stdout, "lacks the master key");
    assert!(rows(&server.site, "live.backup").iter().any(|row| row.starts_with("refresh_tokens")));

    for (round, to_postgres) in [has_postgres(), false].into_iter().enumerate() {
        server = server
            .restart(async |site| {
                site.run(&["backup", "before"]).await.expect_exit(0);
                let site = moved(site, to_postgres).await;
                site.run(&["restore", "before"]).await.expect_exit(0);
                site.run(&["backup", "after"]).await.expect_exit(0);
                assert_eq!(rows(&site, "after"), rows(&site, "before"));
                site
            })
            .await;
        assert_eq!(server.db().is_postgres(), to_postgres);
        tokens = app.refresh(&tokens).await;
        let (pending, mut ann) = (app.begin(&[]), Browser::new());
        ann.open(&pending.url).await.sign_in(&acme.admin).await;
        ann.submit(&[("code", &phone.next_code(&server))]).await;
        assert_eq!(app.finish(pending, &ann.url).await.access()["tenant_id"], acme.id);
        assert_eq!(field_values(&server.get_ok("/tenants?q=nal").await, "id"), [&acme.id]);
        server.onboard(&format!("Later {round}"), "basic").await;
        server.wait_for_jobs().await;
    }
}

#[tokio::test]
async fn what_cannot_be_restored_is_refused_and_leaves_nothing() {
    let mut site = Site::new().await;
    assert_contains(
        site.run(&["backup", "b"]).await.expect_exit(1).stderr,
        "bootstrap has not run",
    );
    site.bootstrap().await;
    assert_contains(
        site.run(&["backup", "tenantry.toml"]).await.expect_exit(1).stderr,
        "is not a backup",
    );
    site.run(&["backup", "b"]).await.expect_exit(0);
    assert_eq!(site.run(&["backup", "b", "--json"]).await.json()["rows"]["installation"], 1);
    let mode = std::os::unix::fs::MetadataExt::mode(&site.path("b").metadata().unwrap());
    assert_eq!(mode & 0o777, 0o600);
    assert_contains(site.run(&["restore", "b"]).await.expect_exit(1).stderr, "not empty");
    for stream in [["backup", "-"], ["backup", "/dev/stdout"], ["restore", "/dev/stdin"]] {
        assert_contains(site.run(&stream).await.expect_exit(1).stderr, "not a regular file");
    }

    let (site, whole) = (moved(site, has_postgres()).await, |site: &Site| site.read("b"));
    let last_line = whole(&site).trim_end().rfind('\n').unwrap() + 1;
    for (text, why) in [
        (whole(&site)[..last_line / 2].to_owned(), "cut short"),
        (whole(&site)[..last_line].to_owned(), "cut short"),
        (whole(&site).replace(ADMIN, "evil@example.com"), "checksum"),
        (whole(&site).replacen("\"schema_version\":", "\"schema_version\":9", 1), "newer Tenantry"),
        (whole(&site).repeat(2), "follows its last line"),
        (String::new(), "not a Tenantry backup"),
    ] {
        site.write("bad", text);
        assert_contains(site.run(&["restore", "bad"]).await.expect_exit(1).stderr, why);
        assert!(!site.path("data/tenantry.db").exists());
    }
    let key = site.read("data/master.key");
    site.write("data/master.key", "another key, of more than 32 characters");
    assert_contains(
        site.run(&["restore", "b"]).await.expect_exit(1).stderr,
        "master key is not the one",
    );
    site.write("data/master.key", key);
    site.run(&["restore", "b"]).await.expect_exit(0);
}

#[tokio::test]
async fn a_new_master_key_takes_over_while_a_node_runs() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let app = server.relying_party().await;
    let tokens = app.sign_in(&acme.admin, &[]).await;
    server.site.write("short.key", "short");
    let rotate = async |file| server.site.run(&["keys", "rotate-master", "--new-key", file]).await;
    assert_contains(rotate("short.key").await.expect_exit(1).stderr, "at least 32");
    assert_contains(rotate("data/master.key").await.expect_exit(1).stderr, "already");
    rotate("new.key").await.expect_exit(0);
    let tokens = app.refresh(&tokens).await;
    assert_contains(
        server.site.run(&["keys", "rotate"]).await.expect_exit(1).stderr,
        "master key is not the one",
    );

    std::fs::rename(server.site.path("new.key"), server.site.path("data/master.key")).unwrap();
    let server = server.restart(async |site| site).await;
    app.refresh(&tokens).await;
    assert_eq!(
        field_values(&server.get_ok("/events?type=master_key.rotated").await, "type").len(),
        1
    );
}
