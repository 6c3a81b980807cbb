//! Importing users: problems, password hashes, invitations and crashes.

use rustix::process::Signal;

use super::*;

#[tokio::test]
async fn every_problem_is_reported_and_valid_rows_are_written_only_with_skip_invalid() {
    let server = TestServer::start_on(Site::new().await.set("tiers.basic.limits.users", "3")).await;
    let acme = server.onboard("Acme", "basic").await;
    let valid_hash = django_password_hash();
    let costly_bcrypt = format!("$2b$20${}", ".".repeat(53));
    let costly_argon2 = format!("$argon2id$v=19$m=4194304,t=1,p=1$c29tZXNhbHQ${}", "A".repeat(43));
    let costly_pbkdf2 = valid_hash.replace("$1000$", "$99999999999$");
    // The tier has three seats, for the admin, a@ and e@. The disabled user off@ needs none.
    let file = format!(
        "Staff\n\
         \n\
         E-mail,Role,Password hash,Active\n\
         a@x.test,,{valid_hash},\n\
         nobody,boss,hunter2,maybe\n\
         \n\
         A@x.test\n\
         b@x.test,,{costly_bcrypt}\n\
         c@x.test,,\"{costly_argon2}\"\n\
         d@x.test,,{costly_pbkdf2}\n\
         off@x.test,,,no\n\
         e@x.test\n\
         f@x.test\n"
    );
    let expected = [
        "5 Active must be one of",
        "5 E-mail must be an e-mail",
        "5 Password hash is not a bcrypt",
        "5 Role must be one of",
        "7 E-mail is the same as in row 4",
        "8 Password hash is too costly",
        "9 Password hash is too costly",
        "10 Password hash is too costly",
        "13 - is beyond the limit of users",
    ];

    // None of these runs writes anything.
    let runs: [(&[&str], _); 3] =
        [(&["--dry-run"], 1), (&[], 1), (&["--dry-run", "--skip-invalid"], 0)];
    for (options, exit_code) in runs {
        let output = import_users(&server, &acme, &file, options).await.expect_exit(exit_code);
        assert_problems(&output, &expected);
        assert_eq!(server.count_rows("memberships").await, 1);
    }

    // A plain password that was put in the hash column is stored nowhere.
    assert_empty(&server.tables_containing("hunter2").await);

    // With `--skip-invalid` the valid rows are written, and a second run finds them.
    for counts in ["3 created, 0 there already, 6 with", "0 created, 3 there already, 6 with"] {
        let output = import_users(&server, &acme, &file, &["--skip-invalid"]).await.expect_exit(0);
        assert_contains(output.stdout, counts);
    }
    let users = server.get_ok(&acme.route("/users?q=@x.test")).await;
    let mut statuses = field_values(&users, "status");
    statuses.sort();
    assert_eq!(statuses, ["active", "disabled", "invited"]);
    assert_eq!(server.count_rows("import_batches").await, 0);
}

#[tokio::test]
async fn an_imported_hash_is_upgraded_at_first_sign_in_and_never_opens_a_shared_account() {
    const ARGON2_ACCOUNTS: &str = "accounts WHERE password_hash LIKE '$argon2id$%'";
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.tenant_with_admin("Other", "basic").await;
    let app = server.relying_party().await;
    let other_admin = app.sign_in(&other.admin, &[]).await.access();

    // Acme imports its own admin, a new user, and the email of another tenant's admin.
    let hash = django_password_hash();
    let file =
        format!("email,password\n{},{hash}\n{},{hash}\nann@x.test,{hash}", acme.admin, other.admin);
    import_users(&server, &acme, file, &[]).await.expect_exit(0);
    assert_eq!(server.count_rows(ARGON2_ACCOUNTS).await, 1);

    // Ann signs in twice at once. Her hash becomes Argon2id, and both sign-ins succeed.
    let (first, second) = tokio::join!(
        app.sign_in("ann@x.test", &[]),
        app.sign_in("ann@x.test", &[("tenant", "acme")])
    );
    assert_eq!(first.access()["sub"], second.access()["sub"]);
    assert_eq!(first.id()["email_verified"], false);
    assert_eq!(server.count_rows(ARGON2_ACCOUNTS).await, 2);
    app.refresh(&first).await;
    assert_eq!(app.sign_in(&acme.admin, &[]).await.access()["roles"], json!(["tenant_admin"]));

    // The other tenant's admin still has their own account. The imported one is separate.
    let mut browser = Browser::new();
    let pending = app.begin(&[]);
    browser.open(&pending.url).await.sign_in(&other.admin).await;
    assert_eq!(app.finish(pending, &browser.url).await.access()["sub"], other_admin["sub"]);

    let pending = app.begin(&[("tenant", "acme")]);
    browser.open(&pending.url).await.expect(200, "Sign in to Acme").sign_in(&other.admin).await;
    assert_ne!(app.finish(pending, &browser.url).await.access()["sub"], other_admin["sub"]);
}

#[tokio::test]
async fn invitations_are_sent_only_with_invite_and_only_once() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;

    // Only Ann needs an invitation, because Bo has a password.
    let file =
        format!("email,locale,hash\nann@x.test,es_MX,\nbo@x.test,,{}", django_password_hash());
    for (options, email_count) in [(&[][..], 0), (&["--invite"], 1), (&["--invite"], 1)] {
        import_users(&server, &acme, &file, options).await.expect_exit(0);
        server.wait_for_jobs().await;
        assert_eq!(server.site.inbox().all().len(), email_count);
    }
    server.accept_invitation("ann@x.test").await;
    let tokens = server.relying_party().await.sign_in("ann@x.test", &[]).await;
    assert_eq!(tokens.access()["tenant_slug"], "acme");
}

#[tokio::test]
async fn an_import_continues_after_a_crash_and_shows_its_progress() {
    let mut site = Site::new().await;
    let api = site.bootstrap().await;
    let mut node = site.serve(&[]).await;
    let acme = api.onboard("Acme", "basic").await;
    let rows: Vec<_> = (0..6000).map(|n| format!("u{n}@x.test\n")).collect();
    site.write("users.csv", format!("email\n{}", rows.concat()));

    // The node is killed and restarted while the command waits for the import.
    let arguments = ["user", "import", "--tenant", "acme", "users.csv", "--json"];
    let crash = async {
        wait_until("the first batch", async || {
            let users = api.get_ok(&acme.route("/users?limit=2")).await;
            field_values(&users, "id").len() > 1
        })
        .await;
        node.stop(Signal::KILL).await;
        site.serve(&[]).await
    };
    let (output, _node) = tokio::join!(site.run(&arguments), crash);
    assert_contains(&output.stderr, "writing: ");
    assert_eq!(output.json()["created"], 6000);

    let again = site.run(&arguments).await.json();
    assert_eq!(again["created"], 0);
    assert_eq!(again["existing"], 6000);
}

#[tokio::test]
#[ignore = "needs other tools that hash; run tests/full"]
async fn users_can_sign_in_with_hashes_that_other_tools_have_made() {
    // The tilde is a separate combining character, which is how some keyboards send it.
    let password = "contrasen\u{303}a de prueba";
    let output = std::process::Command::new(process::repository().join("tests/peers/hashes"))
        .arg(password)
        .output()
        .unwrap();
    let hashes = String::from_utf8(output.stdout).unwrap();
    assert_eq!(hashes.lines().count(), 15, "{}", String::from_utf8_lossy(&output.stderr));

    let site = Site::new().await.with_config("[clients.tool]\ngrant_types = ['direct_login']");
    let server = TestServer::start_on(site).await;
    let acme = server.onboard("Acme", "basic").await;
    let rows = hashes
        .lines()
        .enumerate()
        .map(|(n, hash)| json!({"email": format!("u{n}@x.test"), "password_hash": hash}));
    import_users(&server, &acme, rows.collect::<Value>().to_string(), &[]).await.expect_exit(0);

    // The second sign-in checks the imported hash, and the third checks its Argon2id upgrade.
    for (n, hash) in hashes.lines().enumerate() {
        for (attempt, is_right) in [("another password", false), (password, true), (password, true)]
        {
            let body =
                json!({"client_id": "tool", "email": format!("u{n}@x.test"), "password": attempt});
            let request = http().post(format!("{}/auth/login", server.url)).json(&body);
            let response = ApiResponse::fetch(request).await;
            assert_eq!(response.status == 200, is_right, "{hash}: {}", response.body);
        }
    }
    let upgraded = "accounts WHERE password_hash LIKE '$argon2id$v=19$m=19456,%'";
    assert_eq!(server.count_rows(upgraded).await, 15);
}
