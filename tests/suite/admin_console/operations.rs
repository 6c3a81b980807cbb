//! The console's pages for running the installation, without scripts.

use super::*;
use crate::harness::receiver::WebhookReceiver;

#[tokio::test]
async fn the_overview_counts_and_leads_to_each_remedy() {
    let server = TestServer::start_on(site().await).await;
    let (mut admin, receiver) = (server.sign_in_to_console().await, WebhookReceiver::start().await);
    receiver.respond_with(|_| (500, json!({})));
    admin.follow("Webhooks").await;
    admin.press("Add webhook", &[("url", &receiver.url), ("events", "tenant.suspended")]).await;
    admin.expect(200, "whsec_");
    let acme = server.onboard("Acme", "basic").await;
    server.onboard("Other", "premium").await;
    server.wait_for_jobs().await;
    admin.open("/console").await.expect(200, "Nothing needs attention").expect(200, "2 in 30 days");
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    eventually("a concern", async || {
        admin.open("/console").await.text().contains("is failing").then_some(())
    })
    .await;
    assert_eq!(admin.texts(".tiles strong"), ["1", "0", "1", "0"]);
    assert_eq!(
        (admin.texts("table.bars tr"), admin.texts("tr.total").len()),
        (vec!["basic 1".into(), "premium 1".into()], 1)
    );

    receiver.respond_with(|_| (200, json!({})));
    admin
        .follow("See deliveries")
        .await
        .expect(200, "tenant.suspended")
        .press("Send again", &[])
        .await;
    eventually("calm", async || {
        admin.open("/console").await.text().contains("Nothing needs").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_job_that_backs_off_is_retried_from_the_outbox() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    server.wait_for_jobs().await;
    let mail = server.site.inbox().0;
    std::fs::remove_dir_all(&mail).ok();
    std::fs::write(&mail, "a file in the folder's place").unwrap();
    let acme = server.onboard("Acme", "basic").await;
    let put_off = "UPDATE outbox SET run_at = $1
                   WHERE lane = 'mail' AND last_error IS NOT NULL AND lease_token IS NULL
                   RETURNING 1";
    let later = server.db().clock().now() + TimeDelta::hours(1);
    eventually("a failure", async || {
        server.db().write::<(i32,)>(put_off, &[&later]).await.unwrap().pop()
    })
    .await;
    admin
        .open("/console")
        .await
        .expect(200, "Mail backlog of 1 job")
        .follow("See what waits")
        .await;
    std::fs::remove_file(mail).unwrap();
    admin.expect(200, "cannot write").press("Retry now", &[]).await.expect(200, "queued");
    server.site.inbox().take(&acme.admin).await;
}

#[tokio::test]
async fn offboarding_needs_the_slug_and_a_rollout_shows_its_progress() {
    let server = TestServer::start_on(site().await).await;
    let (mut admin, acme) =
        (server.sign_in_to_console().await, server.onboard("Acme", "premium").await);
    server.site.write("orders/0002_more.sql", "ALTER TABLE orders ADD note TEXT");
    admin.follow("Rollouts").await.press("Start rollout", &[]).await;
    eventually("its end", async || admin.open("").await.text().contains("Completed").then_some(()))
        .await;
    admin.expect(200, "2 of 2 updated").follow("Resources").await.open("?placement=silo").await;

    admin
        .follow("Acme")
        .await
        .follow("Manage")
        .await
        .press("Suspend", &[])
        .await
        .expect(200, "Suspended");
    admin
        .follow("Manage")
        .await
        .press("Offboard tenant", &[("slug", "Acme Inc")])
        .await
        .expect(422, "must be acme");
    assert_eq!(
        (admin.field("name").as_str(), text(&server.get_ok(&acme.route("")).await["status"])),
        ("Acme", "suspended")
    );
    admin.press("Offboard tenant", &[("slug", "acme")]).await;
    server.wait_for_jobs().await;
    assert_eq!(server.get_ok(&acme.route("")).await["status"], "offboarding");
    admin.open("").await.press("Cancel offboarding", &[]).await;
    server.wait_for_status(&acme.route(""), "suspended").await;
}

#[tokio::test]
async fn support_staff_see_everything_and_change_nothing() {
    let server = TestServer::start_on(site().await).await;
    let (mut admin, acme) =
        (server.sign_in_to_console().await, server.onboard("Acme", "another").await);
    admin
        .follow("System admins")
        .await
        .press("Make support", &[])
        .await
        .expect(409, "Another system admin");
    let invited = [("email", "sam@ops.test"), ("username", "Night shift"), ("role", "support")];
    admin.press("Send invitation", &invited).await.expect(200, "Night shift");
    let mut sam = Browser::new();
    sam.open(&server.site.inbox().take("sam@ops.test").await.link())
        .await
        .submit(&[("password", PASSWORD)])
        .await;
    server.wait_for_jobs().await;

    let own =
        "signups resources rollouts outbox webhooks events tiers clients admins sso".split(' ');
    let tenants = super::portal::PAGES
        .into_iter()
        .chain(["manage"])
        .map(|page| acme.route(&format!("/{page}")));
    let (events, csrf) = (server.count_rows("events").await, sam.field("csrf"));
    for page in own.map(|page| format!("/{page}")).chain(tenants).chain([acme.route("")]) {
        sam.open(&format!("/console{page}")).await.expect(200, "Read-only");
        assert_eq!(sam.texts("main form[method=post]:not(:has([disabled]))"), [""; 0], "{page}");
        for action in ["suspend", "rotate", "invite", "test"] {
            let fields = [("csrf", &*csrf), ("action", action), ("email", "eve@evil.test")];
            let (url, fields) =
                (sam.url.clone(), fields.map(|(a, b)| (a.to_owned(), b.to_owned())));
            assert!(
                [403, 405].contains(
                    &sam.navigate(reqwest::Method::POST, url, fields.into()).await.status
                ),
                "{page}"
            );
        }
    }
    assert_eq!(server.count_rows("events").await, events);

    let id = field_values(&server.get_ok("/system-admins").await, "id")[1].to_owned();
    server.patch(&format!("/system-admins/{id}"), json!({"role": "admin"})).await.expect(200);
    sam.open("/console/clients").await.press("Rotate", &[]).await.expect(200, "Next");
}

#[tokio::test]
async fn a_new_tenant_can_come_with_a_connection() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    let fields = [
        ("name", "Acme"),
        ("admin_email", "ann@acme.test"),
        ("sso", "oidc"),
        ("oidc-client_id", "us"),
    ];
    admin.follow("New tenant").await.submit(&fields).await.expect(422, "Issuer is required");
    admin
        .submit(&[("oidc-issuer", "http://127.0.0.1:1")])
        .await
        .expect(422, "does not include single sign-on");
    admin.submit(&[("tier", "another"), ("oidc-label", "Corp")]).await;
    server.wait_for_jobs().await;
    admin.follow("Single sign-on").await.expect(200, "Corp").expect(200, "Not tested");
}

#[tokio::test]
async fn the_export_holds_every_match_and_no_formula() {
    let server = TestServer::start_on(site().await).await;
    for name in ["=1+1", "x;@SUM(1)", "Ünal, \"Q\" & Co"] {
        server.onboard(name, "basic").await;
    }
    let mut admin = server.sign_in_to_console().await;
    let csv = &admin.open("?limit=1").await.follow("Export CSV").await.html;
    assert_eq!(csv.lines().count(), 4, "{csv}");
    for cell in [r#","'=1+1","#, r#","x;'@SUM(1)","#, r#","Ünal, ""Q"" & Co","#] {
        assert_contains(csv, cell);
    }
    for query in ["%22q%22+%26", "üna", "ü"] {
        assert_eq!(
            admin.open(&format!("/console/tenants.csv?q={query}")).await.html.lines().count(),
            2
        );
    }
    let tenant = server.onboard("Before", "basic").await;
    server.patch(&tenant.route(""), json!({"name": "Afterwards"})).await.expect(200);
    assert_eq!(field_values(&server.get_ok("/tenants?q=terwa").await, "name"), ["Afterwards"]);
}

#[tokio::test]
async fn the_audit_log_filters_by_type_actor_and_day() {
    let server = TestServer::start_on(site().await).await;
    let (mut admin, acme) =
        (server.sign_in_to_console().await, server.onboard("Acme", "basic").await);
    admin
        .open(&format!("/console{}/manage", acme.route("")))
        .await
        .press("Rename", &[("name", "Acme 2")])
        .await;
    let renamed = server.get_ok("/events?type=tenant.renamed").await;
    let day: chrono::NaiveDate = text(&renamed["items"][0]["created_at"])[..10].parse().unwrap();
    let mine = "/console/events?type=tenant.*&actor=Root@example.com";
    for (days, found) in
        [(format!("from={day}&to={day}"), 1), (format!("to={}", day.pred_opt().unwrap()), 0)]
    {
        assert_eq!(
            admin.open(&format!("{mine}&{days}")).await.texts("summary").len(),
            found,
            "{days}"
        );
    }
    server.get("/events?from=-5000-01-01").await.expect_invalid(&["from"]);
}
