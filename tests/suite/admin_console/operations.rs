//! The console's pages for running the installation, without scripts.

use super::*;
use crate::harness::receiver::Receiver;

#[tokio::test]
async fn the_overview_counts_and_leads_to_each_remedy() {
    let plane = Plane::on(site().await).await;
    let (mut admin, receiver) = (plane.console().await, Receiver::start().await);
    receiver.answer(|_| (500, json!({})));
    admin.follow("Webhooks").await;
    admin.press("Add webhook", &[("url", &receiver.url), ("events", "tenant.suspended")]).await;
    admin.expect(200, "whsec_");
    let acme = plane.onboard("Acme", "basic").await;
    plane.onboard("Other", "premium").await;
    plane.settle().await;
    admin.open("/console").await.expect(200, "Nothing needs attention").expect(200, "2 in 30 days");
    plane.act(&acme.at("/suspend")).await.expect(200);
    eventually("a concern", async || {
        admin.open("/console").await.text().contains("is failing").then_some(())
    })
    .await;
    assert_eq!(admin.all(".tiles strong"), ["1", "0", "1", "0"]);
    assert_eq!(
        (admin.all("table.bars tr"), admin.all("tr.total").len()),
        (vec!["basic 1".into(), "premium 1".into()], 1)
    );

    receiver.answer(|_| (200, json!({})));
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
    let plane = Plane::on(site().await).await;
    let mut admin = plane.console().await;
    plane.settle().await;
    let mail = plane.site.inbox().0;
    std::fs::remove_dir_all(&mail).ok();
    std::fs::write(&mail, "a file in the folder's place").unwrap();
    let acme = plane.onboard("Acme", "basic").await;
    let put_off = "UPDATE outbox SET run_at = $1
                   WHERE lane = 'mail' AND last_error IS NOT NULL AND lease_token IS NULL
                   RETURNING 1";
    let later = plane.db().clock().now() + TimeDelta::hours(1);
    eventually("a failure", async || {
        plane.db().write::<(i32,)>(put_off, &[&later]).await.unwrap().pop()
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
    plane.site.inbox().take(&acme.admin).await;
}

#[tokio::test]
async fn offboarding_needs_the_slug_and_a_rollout_shows_its_progress() {
    let plane = Plane::on(site().await).await;
    let (mut admin, acme) = (plane.console().await, plane.onboard("Acme", "premium").await);
    plane.site.write("orders/0002_more.sql", "ALTER TABLE orders ADD note TEXT");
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
        (admin.field("name").as_str(), text(&plane.read(&acme.at("")).await["status"])),
        ("Acme", "suspended")
    );
    admin.press("Offboard tenant", &[("slug", "acme")]).await;
    plane.settle().await;
    assert_eq!(plane.read(&acme.at("")).await["status"], "offboarding");
    admin.open("").await.press("Cancel offboarding", &[]).await;
    plane.reaches(&acme.at(""), "suspended").await;
}

#[tokio::test]
async fn support_staff_see_everything_and_change_nothing() {
    let plane = Plane::on(site().await).await;
    let (mut admin, acme) = (plane.console().await, plane.onboard("Acme", "another").await);
    admin
        .follow("System admins")
        .await
        .press("Make support", &[])
        .await
        .expect(409, "Another system admin");
    let invited = [("email", "sam@ops.test"), ("username", "Night shift"), ("role", "support")];
    admin.press("Send invitation", &invited).await.expect(200, "Night shift");
    let mut sam = Visitor::new();
    sam.open(&plane.site.inbox().take("sam@ops.test").await.link())
        .await
        .submit(&[("password", PASSWORD)])
        .await;
    plane.settle().await;

    let own =
        "signups resources rollouts outbox webhooks events tiers clients admins sso".split(' ');
    let tenants =
        super::portal::PAGES.into_iter().chain(["manage"]).map(|page| acme.at(&format!("/{page}")));
    let (events, csrf) = (plane.count("events").await, sam.field("csrf"));
    for page in own.map(|page| format!("/{page}")).chain(tenants).chain([acme.at("")]) {
        sam.open(&format!("/console{page}")).await.expect(200, "Read-only");
        assert_eq!(sam.all("main form[method=post]:not(:has([disabled]))"), [""; 0], "{page}");
        for action in ["suspend", "rotate", "invite", "test"] {
            let fields = [("csrf", &*csrf), ("action", action), ("email", "eve@evil.test")];
            let (url, fields) =
                (sam.url.clone(), fields.map(|(a, b)| (a.to_owned(), b.to_owned())));
            assert!(
                [403, 405]
                    .contains(&sam.go(reqwest::Method::POST, url, fields.into()).await.status),
                "{page}"
            );
        }
    }
    assert_eq!(plane.count("events").await, events);

    let id = each(&plane.read("/system-admins").await, "id")[1].to_owned();
    plane.patch(&format!("/system-admins/{id}"), json!({"role": "admin"})).await.expect(200);
    sam.open("/console/clients").await.press("Rotate", &[]).await.expect(200, "Next");
}

#[tokio::test]
async fn a_new_tenant_can_come_with_a_connection() {
    let plane = Plane::on(site().await).await;
    let mut admin = plane.console().await;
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
    plane.settle().await;
    admin.follow("Single sign-on").await.expect(200, "Corp").expect(200, "Not tested");
}

#[tokio::test]
async fn the_export_holds_every_match_and_no_formula() {
    let plane = Plane::on(site().await).await;
    for name in ["=1+1", "x;@SUM(1)", "Ünal, \"Q\" & Co"] {
        plane.onboard(name, "basic").await;
    }
    let mut admin = plane.console().await;
    let csv = &admin.open("?limit=1").await.follow("Export CSV").await.html;
    assert_eq!(csv.lines().count(), 4, "{csv}");
    for cell in [r#","'=1+1","#, r#","x;'@SUM(1)","#, r#","Ünal, ""Q"" & Co","#] {
        assert_has(csv, cell);
    }
    for query in ["%22q%22+%26", "üna", "ü"] {
        assert_eq!(
            admin.open(&format!("/console/tenants.csv?q={query}")).await.html.lines().count(),
            2
        );
    }
    let tenant = plane.onboard("Before", "basic").await;
    plane.patch(&tenant.at(""), json!({"name": "Afterwards"})).await.expect(200);
    assert_eq!(each(&plane.read("/tenants?q=terwa").await, "name"), ["Afterwards"]);
}

#[tokio::test]
async fn the_audit_log_filters_by_type_actor_and_day() {
    let plane = Plane::on(site().await).await;
    let (mut admin, acme) = (plane.console().await, plane.onboard("Acme", "basic").await);
    admin
        .open(&format!("/console{}/manage", acme.at("")))
        .await
        .press("Rename", &[("name", "Acme 2")])
        .await;
    let renamed = plane.read("/events?type=tenant.renamed").await;
    let day: chrono::NaiveDate = text(&renamed["items"][0]["created_at"])[..10].parse().unwrap();
    let mine = "/console/events?type=tenant.*&actor=Root@example.com";
    for (days, found) in
        [(format!("from={day}&to={day}"), 1), (format!("to={}", day.pred_opt().unwrap()), 0)]
    {
        assert_eq!(
            admin.open(&format!("{mine}&{days}")).await.all("summary").len(),
            found,
            "{days}"
        );
    }
    plane.get("/events?from=-5000-01-01").await.invalid(&["from"]);
}
