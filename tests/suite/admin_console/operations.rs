//! The console's pages for operating the installation, in a browser without JavaScript.

use super::*;
use crate::harness::receiver::WebhookReceiver;

#[tokio::test]
async fn the_overview_counts_tenants_and_links_to_a_failing_webhook() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    let receiver = WebhookReceiver::start().await;
    receiver.respond_with(|_| (500, json!({})));
    admin.follow("Webhooks").await;
    admin.press("Add webhook", &[("url", &receiver.url), ("events", "tenant.suspended")]).await;
    admin.expect(200, "whsec_");
    let acme = server.onboard("Acme", "basic").await;
    server.onboard("Other", "premium").await;
    server.wait_for_jobs().await;
    admin.open("/console").await.expect(200, "Nothing needs attention").expect(200, "2 in 30 days");

    // The webhook's receiver answers this event with 500.
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    wait_until("the warning", async || admin.open("/console").await.text().contains("is failing"))
        .await;
    assert_eq!(admin.texts(".tiles strong"), ["1", "0", "1", "0"]);
    assert_eq!(admin.texts("table.bars tr"), ["basic 1", "premium 1"]);
    assert_eq!(admin.texts("tr.total").len(), 1);

    receiver.respond_with(|_| (200, json!({})));
    admin.follow("See deliveries").await.expect(200, "tenant.suspended");
    admin.press("Send again", &[]).await;
    wait_until("the warning to go away", async || {
        admin.open("/console").await.text().contains("Nothing needs")
    })
    .await;
}

#[tokio::test]
async fn a_job_that_backs_off_is_retried_from_the_outbox() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    server.wait_for_jobs().await;

    // Emails cannot be written, because a file is in the place of their folder.
    let mail_folder = server.site.inbox().0;
    std::fs::remove_dir_all(&mail_folder).ok();
    std::fs::write(&mail_folder, "a file in the folder's place").unwrap();
    let acme = server.onboard("Acme", "basic").await;

    // The retry is moved an hour ahead, so that only the button can bring it about.
    let postpone_failed_job = "UPDATE outbox SET run_at = $1
                   WHERE lane = 'mail' AND last_error IS NOT NULL AND lease_token IS NULL
                   RETURNING 1";
    let later = server.db().clock().now() + TimeDelta::hours(1);
    eventually("a failure", async || {
        server.db().write::<(i32,)>(postpone_failed_job, &[&later]).await.unwrap().pop()
    })
    .await;
    admin.open("/console").await.expect(200, "Mail backlog of 1 job");
    admin.follow("See what waits").await;

    std::fs::remove_file(mail_folder).unwrap();
    admin.expect(200, "cannot write").press("Retry now", &[]).await.expect(200, "queued");
    server.site.inbox().take(&acme.admin).await;
}

#[tokio::test]
async fn a_rollout_shows_its_progress_and_offboarding_asks_for_the_slug() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    let acme = server.onboard("Acme", "premium").await;
    server.site.write("orders/0002_more.sql", "ALTER TABLE orders ADD note TEXT");
    admin.follow("Rollouts").await.press("Start rollout", &[]).await;
    wait_until("the rollout to complete", async || {
        admin.open("").await.text().contains("Completed")
    })
    .await;
    admin.expect(200, "2 of 2 updated").follow("Resources").await.open("?placement=silo").await;

    admin.follow("Acme").await;
    admin.follow("Manage").await;
    admin.press("Suspend", &[]).await.expect(200, "Suspended");
    admin.follow("Manage").await;
    admin.press("Offboard tenant", &[("slug", "Acme Inc")]).await.expect(422, "must be acme");
    assert_eq!(admin.field("name").as_str(), "Acme");
    assert_eq!(text(&server.get_ok(&acme.route("")).await["status"]), "suspended");
    admin.press("Offboard tenant", &[("slug", "acme")]).await;
    server.wait_for_jobs().await;
    assert_eq!(server.get_ok(&acme.route("")).await["status"], "offboarding");
    admin.open("").await.press("Cancel offboarding", &[]).await;
    server.wait_for_status(&acme.route(""), "suspended").await;
}

#[tokio::test]
async fn support_staff_see_everything_and_change_nothing() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    let acme = server.onboard("Acme", "another").await;

    // The last admin with full rights cannot be demoted.
    admin.follow("System admins").await;
    admin.press("Make support", &[]).await.expect(409, "Another system admin");
    let invited = [("email", "sam@ops.test"), ("username", "Night shift"), ("role", "support")];
    admin.press("Send invitation", &invited).await.expect(200, "Night shift");
    let mut sam = Browser::new();
    sam.open(&server.site.inbox().take("sam@ops.test").await.link()).await;
    sam.submit(&[("password", PASSWORD)]).await;
    server.wait_for_jobs().await;

    let menu = "signups resources rollouts outbox webhooks events tiers clients admins sso";
    let mut routes: Vec<_> = menu.split(' ').map(|page| format!("/{page}")).collect();
    for page in super::portal::PAGES.into_iter().chain(["manage"]) {
        routes.push(acme.route(&format!("/{page}")));
    }
    routes.push(acme.route(""));

    // No page offers Sam a form, and posting without one is denied too.
    let events_before = server.count_rows("events").await;
    let csrf = sam.field("csrf");
    for route in routes {
        sam.open(&format!("/console{route}")).await.expect(200, "Read-only");
        let enabled_forms = sam.texts("main form[method=post]:not(:has([disabled]))");
        assert!(enabled_forms.is_empty(), "{route}: {enabled_forms:?}");

        for action in ["suspend", "rotate", "invite", "test"] {
            let fields = [("csrf", csrf.as_str()), ("action", action), ("email", "eve@evil.test")];
            let fields = fields.map(|(name, value)| (name.to_owned(), value.to_owned()));
            let url = sam.url.clone();
            sam.navigate(reqwest::Method::POST, url, fields.into()).await;
            assert!([403, 405].contains(&sam.status), "{route}");
        }
    }
    assert_eq!(server.count_rows("events").await, events_before);

    // Once promoted, Sam can make changes without signing in again.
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
async fn the_csv_export_has_every_matching_tenant_and_escapes_formulas() {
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

    // Each search matches one tenant, so the file has a header and one row.
    for query in ["%22q%22+%26", "üna", "ü"] {
        admin.open(&format!("/console/tenants.csv?q={query}")).await;
        assert_eq!(admin.html.lines().count(), 2);
    }

    // A renamed tenant is found by its new name.
    let tenant = server.onboard("Before", "basic").await;
    server.patch(&tenant.route(""), json!({"name": "Afterwards"})).await.expect(200);
    assert_eq!(field_values(&server.get_ok("/tenants?q=terwa").await, "name"), ["Afterwards"]);
}

#[tokio::test]
async fn the_audit_log_filters_by_type_actor_and_day() {
    let server = TestServer::start_on(site().await).await;
    let mut admin = server.sign_in_to_console().await;
    let acme = server.onboard("Acme", "basic").await;
    admin.open(&format!("/console{}/manage", acme.route(""))).await;
    admin.press("Rename", &[("name", "Acme 2")]).await;

    let renamed = server.get_ok("/events?type=tenant.renamed").await;
    let day: chrono::NaiveDate = text(&renamed["items"][0]["created_at"])[..10].parse().unwrap();
    let by_this_admin = "/console/events?type=tenant.*&actor=Root@example.com";
    for (days, expected_count) in
        [(format!("from={day}&to={day}"), 1), (format!("to={}", day.pred_opt().unwrap()), 0)]
    {
        admin.open(&format!("{by_this_admin}&{days}")).await;
        assert_eq!(admin.texts("summary").len(), expected_count, "{days}");
    }
    server.get("/events?from=-5000-01-01").await.expect_invalid(&["from"]);
}
