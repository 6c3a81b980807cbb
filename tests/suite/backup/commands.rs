//! Tests of `tenantry backup`, `restore` and `keys rotate-master`, with the real binary.

use crate::harness::*;
use crate::identity::Authenticator;

/// The rows in a backup file, sorted and with normalized JSON, so that backups of SQLite and
/// PostgreSQL can be compared.
fn backup_rows(site: &Site, file: &str) -> Vec<String> {
    let text = site.read(file);
    let mut table = String::new();
    let mut backup_rows = Vec::new();
    for mut line in text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        if let Some(name) = line["table"].as_str() {
            table = name.to_owned();
        } else if let Some(cells) = line.as_array_mut() {
            for cell in cells.iter_mut() {
                *cell = cell.as_str().and_then(|text| text.parse().ok()).unwrap_or(cell.clone());
                cell.sort_all_objects();
            }
            // A restore writes the start time of its hold into the last column, so that one
            // differs.
            if table == "installation" {
                cells.pop();
            }
            backup_rows.push(format!("{table} {line}"));
        }
    }
    backup_rows.sort();
    backup_rows
}

/// Under `tests/full`, the installation moves from SQLite to PostgreSQL and back.
#[tokio::test]
async fn passwords_second_factors_and_refresh_tokens_survive_a_restore_to_another_database() {
    let mut server = TestServer::start_on(Site::new().await.with_new_database(false).await).await;
    let acme = server.tenant_with_admin("Ünal \"&\" Co\\", "premium").await;
    server
        .patch(&acme.route(""), json!({"metadata": {"z": null, "a": [1.5, "\n"]}}))
        .await
        .expect(200);
    server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let app = server.relying_party().await;
    let mut tokens = app.sign_in("bo@acme.test", &[]).await;
    let phone = Authenticator::enrol_user(&server, &acme.admin).await;
    server.wait_for_jobs().await;
    let output = server.site.run(&["backup", "live.backup"]).await.expect_exit(0);
    assert_contains(&output.stdout, "lacks the master key");
    assert!(
        backup_rows(&server.site, "live.backup")
            .iter()
            .any(|row| row.starts_with("refresh_tokens"))
    );

    for (round, to_postgres) in [site::suite_uses_postgres(), false].into_iter().enumerate() {
        server = server
            .restart(async |site| {
                site.run(&["backup", "before"]).await.expect_exit(0);
                let site = site.with_new_database(to_postgres).await;
                site.run(&["restore", "before"]).await.expect_exit(0);
                site.run(&["backup", "after"]).await.expect_exit(0);
                assert_eq!(backup_rows(&site, "after"), backup_rows(&site, "before"));
                site
            })
            .await;
        assert_eq!(server.db().is_postgres(), to_postgres);
        tokens = app.refresh(&tokens).await;
        let pending = app.begin(&[]);
        let mut ann = Browser::new();
        ann.open(&pending.url).await.sign_in(&acme.admin).await;
        ann.submit(&[("code", &phone.next_code(&server))]).await;
        assert_eq!(app.finish(pending, &ann.url).await.access()["tenant_id"], acme.id);
        assert_eq!(field_values(&server.get_ok("/tenants?q=nal").await, "id"), [&acme.id]);
        server.onboard(&format!("Later {round}"), "basic").await;
        server.wait_for_jobs().await;
    }
}

#[tokio::test]
async fn an_invalid_backup_or_restore_fails_with_its_cause_and_leaves_no_database() {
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

    // Damaged backups are rejected.
    let site = site.with_new_database(site::suite_uses_postgres()).await;
    let backup = site.read("b");
    let last_line = backup.trim_end().rfind('\n').unwrap() + 1;
    for (text, expected_error) in [
        (backup[..last_line / 2].to_owned(), "cut short"),
        (backup[..last_line].to_owned(), "cut short"),
        (backup.replace(ADMIN, "evil@example.com"), "checksum"),
        (backup.replacen("\"schema_version\":", "\"schema_version\":9", 1), "newer Tenantry"),
        (backup.repeat(2), "follows its last line"),
        (String::new(), "not a Tenantry backup"),
    ] {
        site.write("bad", text);
        assert_contains(site.run(&["restore", "bad"]).await.expect_exit(1).stderr, expected_error);
        assert!(!site.path("data/tenantry.db").exists());
    }

    // An intact backup is rejected too if the master key is wrong.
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
async fn the_master_key_can_be_rotated_while_a_node_runs() {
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
