//! What an import of users writes, and what it does not.

use rustix::process::Signal;

use super::*;

#[tokio::test]
async fn every_problem_is_reported_and_nothing_written_unless_asked() {
    let server = TestServer::start_on(Site::new().await.set("tiers.basic.limits.users", "3")).await;
    let acme = server.onboard("Acme", "basic").await;
    let costly = format!("$2b$20${}", ".".repeat(53));
    let file = format!(
        "Staff\n\nE-mail,Role,Password hash,Active\na@x.test,,{},\nnobody,boss,hunter2,maybe\n\n\
         A@x.test\n\
         b@x.test,,{costly}\nc@x.test,,\"$argon2id$v=19$m=4194304,t=1,p=1$c29tZXNhbHQ${}\"\n\
         d@x.test,,{}\noff@x.test,,,no\ne@x.test\nf@x.test\n",
        hash(),
        "A".repeat(43),
        hash().replace("$1000$", "$99999999999$"),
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
    for (options, code) in
        [(&["--dry-run"][..], 1), (&[], 1), (&["--dry-run", "--skip-invalid"], 0)]
    {
        assert_problems(
            &import_users(&server, &acme, &file, options).await.expect_exit(code),
            &expected,
        );
        assert_eq!(server.count_rows("memberships").await, 1);
    }
    assert_eq!(server.tables_containing("hunter2").await, [""; 0]);
    for counts in ["3 created, 0 there already, 6 with", "0 created, 3 there already, 6 with"] {
        assert_contains(
            import_users(&server, &acme, &file, &["--skip-invalid"]).await.expect_exit(0).stdout,
            counts,
        );
    }
    let users = server.get_ok(&acme.route("/users?q=@x.test")).await;
    let mut statuses = field_values(&users, "status");
    statuses.sort();
    assert_eq!(
        (statuses, server.count_rows("import_batches").await),
        (vec!["active", "disabled", "invited"], 0)
    );
}

#[tokio::test]
async fn a_hash_is_upgraded_at_first_sign_in_and_never_reaches_a_shared_account() {
    let server = TestServer::start().await;
    let (acme, other) =
        (server.onboard("Acme", "basic").await, server.tenant_with_admin("Other", "basic").await);
    let (app, shared) =
        (server.relying_party().await, "accounts WHERE password_hash LIKE '$argon2id$%'");
    let real = app.sign_in(&other.admin, &[]).await.access();
    let file = format!(
        "email,password\n{},{hash}\n{},{hash}\nann@x.test,{hash}",
        acme.admin,
        other.admin,
        hash = hash()
    );
    import_users(&server, &acme, file, &[]).await.expect_exit(0);
    assert_eq!(server.count_rows(shared).await, 1);

    let (one, two) = tokio::join!(
        app.sign_in("ann@x.test", &[]),
        app.sign_in("ann@x.test", &[("tenant", "acme")])
    );
    assert_eq!(
        (&one.access()["sub"], &one.id()["email_verified"]),
        (&two.access()["sub"], &json!(false))
    );
    assert_eq!(server.count_rows(shared).await, 2);
    app.refresh(&one).await;
    assert_eq!(app.sign_in(&acme.admin, &[]).await.access()["roles"], json!(["tenant_admin"]));

    let (pending, mut browser) = (app.begin(&[]), Browser::new());
    browser.open(&pending.url).await.sign_in(&other.admin).await;
    assert_eq!(app.finish(pending, &browser.url).await.access()["sub"], real["sub"]);
    let pending = app.begin(&[("tenant", "acme")]);
    browser.open(&pending.url).await.expect(200, "Sign in to Acme").sign_in(&other.admin).await;
    assert_ne!(app.finish(pending, &browser.url).await.access()["sub"], real["sub"]);
}

#[tokio::test]
async fn invitations_go_out_only_when_asked_for_and_once() {
    let server = TestServer::start().await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let file = format!("email,locale,hash\nann@x.test,es_MX,\nbo@x.test,,{}", hash());
    for (options, mails) in [(&[][..], 0), (&["--invite"], 1), (&["--invite"], 1)] {
        import_users(&server, &acme, &file, options).await.expect_exit(0);
        server.wait_for_jobs().await;
        assert_eq!(server.site.inbox().all().len(), mails);
    }
    server.accept_invitation("ann@x.test").await;
    assert_eq!(
        server.relying_party().await.sign_in("ann@x.test", &[]).await.access()["tenant_slug"],
        "acme"
    );
}

#[tokio::test]
async fn an_import_goes_on_after_a_crash_and_shows_its_progress() {
    let mut site = Site::new().await;
    let (api, mut node) = (site.bootstrap().await, site.serve(&[]).await);
    let acme = api.onboard("Acme", "basic").await;
    site.write(
        "users.csv",
        (0..6000).fold("email\n".to_owned(), |file, n| file + &format!("u{n}@x.test\n")),
    );
    let arguments = ["user", "import", "--tenant", "acme", "users.csv", "--json"];
    let crash = async {
        let has_begun = async || {
            (field_values(&api.get_ok(&acme.route("/users?limit=2")).await, "id").len() > 1)
                .then_some(())
        };
        eventually("the first batch", has_begun).await;
        node.stop(Signal::KILL).await;
        site.serve(&[]).await
    };
    let (output, _node) = tokio::join!(site.run(&arguments), crash);
    assert_contains(&output.stderr, "writing: ");
    assert_eq!(output.json()["created"], 6000);
    let again = site.run(&arguments).await.json();
    assert_eq!([&again["created"], &again["existing"]], [0, 6000]);
}

#[tokio::test]
#[ignore = "needs other tools that hash; run tests/full"]
async fn hashes_of_other_tools_verify() {
    // The accent is a character of its own, as some keyboards send it.
    let password = "contrasen\u{303}a de prueba";
    let made = std::process::Command::new(process::repository().join("tests/peers/hashes"))
        .arg(password)
        .output()
        .unwrap();
    let hashes = String::from_utf8(made.stdout).unwrap();
    assert_eq!(hashes.lines().count(), 15, "{}", String::from_utf8_lossy(&made.stderr));
    let server = TestServer::start_on(
        Site::new().await.with_config("[clients.tool]\ngrant_types = ['direct_login']"),
    )
    .await;
    let acme = server.onboard("Acme", "basic").await;
    let rows = hashes
        .lines()
        .enumerate()
        .map(|(n, hash)| json!({"email": format!("u{n}@x.test"), "password_hash": hash}));
    import_users(&server, &acme, rows.collect::<Value>().to_string(), &[]).await.expect_exit(0);
    for (n, hash) in hashes.lines().enumerate() {
        for (given, is_right) in [("another password", false), (password, true), (password, true)] {
            let body =
                json!({"client_id": "tool", "email": format!("u{n}@x.test"), "password": given});
            let reply =
                ApiResponse::fetch(http().post(format!("{}/auth/login", server.url)).json(&body))
                    .await;
            assert_eq!(reply.status == 200, is_right, "{hash}: {}", reply.body);
        }
    }
    assert_eq!(
        server.count_rows("accounts WHERE password_hash LIKE '$argon2id$v=19$m=19456,%'").await,
        15
    );
}
