//! Tests of creating, searching, renaming and counting tenants.

use futures_util::future::join_all;
use reqwest::Method;

use crate::harness::api::new_tenant;
use crate::harness::*;

#[tokio::test]
async fn only_one_of_several_concurrent_requests_for_a_slug_succeeds() {
    let server = TestServer::start().await;
    let body =
        json!({"name": "A", "tier": "basic", "slug": "Acme", "admin": {"email": "a@b.test"}});
    let mut responses = join_all((0..8).map(|_| server.post("/tenants", body.clone()))).await;
    responses.sort_by_key(|response| response.status);
    assert_eq!(responses.remove(0).expect(202)["slug"], "acme");

    for response in responses {
        assert_eq!(response.expect_error(409, "slug_taken")["errors"][0]["field"], "slug");
    }
}

#[tokio::test]
async fn tenants_with_the_same_name_get_different_slugs() {
    let server = TestServer::start().await;
    let tenants = join_all((0..8).map(|_| server.onboard("Société Générale", "basic"))).await;
    let slugs: std::collections::BTreeSet<_> =
        tenants.iter().map(|tenant| tenant.slug.as_str()).collect();
    assert_eq!(slugs.len(), 8);
    assert_eq!(slugs.first(), Some(&"societe-generale"));
    assert!(
        tenants
            .iter()
            .all(|tenant| uuid::Uuid::parse_str(&tenant.id).unwrap().get_version_num() == 4)
    );
    assert_eq!(
        server.count_rows("accounts").await,
        2,
        "one system admin, and one shared tenant admin"
    );
}

#[tokio::test]
async fn an_idempotency_key_creates_one_tenant_for_a_day() {
    let server = TestServer::start().await;
    let create = async |name: &str| {
        let request = server.request(Method::POST, "/tenants").header("Idempotency-Key", "order-1");
        server.send(request.json(&new_tenant(name, "basic"))).await
    };
    create("").await.expect_invalid(&["name"]);

    let responses = join_all((0..8).map(|_| create("Acme"))).await;
    let ids: Vec<_> =
        responses.into_iter().map(|response| response.expect(202)["id"].take()).collect();
    assert!(ids.iter().all(|id| *id == ids[0]));
    create("Other").await.expect_error(422, "idempotency_mismatch");
    assert_eq!(server.count_rows("tenants").await, 1);

    server.wait_for_jobs().await;
    server.advance_clock(TimeDelta::hours(25));
    assert_ne!(create("Other").await.expect(202)["id"], ids[0]);
}

#[tokio::test]
async fn the_tenant_list_can_be_searched_filtered_and_paged() {
    let server = TestServer::start().await;
    let names = ["Émile & Co", "100% Juice", "snake_case", "Acme", "Acme East"];
    for (index, name) in names.into_iter().enumerate() {
        server.onboard(name, ["basic", "premium"][index % 2]).await;
    }
    let id = server.get_ok("/tenants?slug=acme").await["items"][0]["id"].take();
    for (query, expected) in [
        ("q=ACME", &["Acme East", "Acme"][..]),
        ("q=%C3%A9MILE", &["Émile & Co"]),
        ("q=emile", &["Émile & Co"]),
        ("q=%25", &["100% Juice"]),
        ("q=_", &["snake_case"]),
        ("q=%27%20OR%201=1--", &[]),
        (&format!("q={}", text(&id)), &["Acme"]),
        ("q=acme&tier=premium&status=active&state=TENANT_ACTIVATED", &["Acme"]),
        ("status=onboarding", &[]),
    ] {
        assert_eq!(
            field_values(&server.get_ok(&format!("/tenants?{query}")).await, "name"),
            expected,
            "{query}"
        );
    }

    // Tenants that are created while a client pages do not shift the pages.
    let mut listed = Vec::new();
    let mut cursor = Some(String::new());
    while let Some(after) = cursor {
        let page = server.get_ok(&format!("/tenants?limit=2&cursor={after}")).await;
        listed.extend(field_values(&page, "name").into_iter().map(str::to_owned));
        cursor = page["next_cursor"].as_str().map(str::to_owned);
        server.onboard("Newcomer", "basic").await;
    }
    listed.reverse();
    assert_eq!(listed, names);
}

#[tokio::test]
async fn a_rename_keeps_the_slug_and_is_audited() {
    let server = TestServer::start().await;
    let acme = server.onboard("Acme", "basic").await;
    let changes = json!({"name": " Acme Ltd ", "metadata": {"crm": 7}});
    server.patch(&acme.route(""), changes).await.expect(200);
    let tenant = server.get_ok("/tenants?q=ltd").await["items"][0].take();
    assert_eq!(text(&tenant["name"]), "Acme Ltd");
    assert_eq!(text(&tenant["slug"]), "acme");
    assert_eq!(tenant["metadata"], json!({"crm": 7}));
    server.patch(&acme.route(""), json!({"tier": "premium"})).await.expect_invalid(&["tier"]);

    let event = server.get_ok("/events?type=tenant.renamed").await["items"][0].take();
    assert_eq!(event["actor"], json!({"type": "client", "id": "tenantry-api", "name": null}));
    assert_eq!(event["tenant_id"], acme.id);
    assert_eq!(text(&event["data"]["name"]), "Acme Ltd");
}

#[tokio::test]
async fn tenant_counts_follow_each_change_and_survive_the_periodic_cleanup() {
    let server = TestServer::start().await;
    let old = server.onboard("Old", "basic").await;
    server.advance_clock(TimeDelta::days(40));
    let moved = server.onboard("Moved", "basic").await;
    server.onboard("New", "basic").await;
    server.change_tier(&moved, "premium", "completed").await;
    server.post_empty(&old.route("/suspend")).await.expect(200);

    let app = tenantry::app::App::open(server.site.config().into(), &server.hooks).await.unwrap();
    let tenants = &app.services.tenants;
    let actor = &foundation::Actor::System;

    // The counts are the same before and after the cleanup.
    for _ in 0..2 {
        let counts = tenants.counts(actor).await.unwrap();
        let mut counts: Vec<_> =
            counts.iter().map(|row| format!("{} {} {}", row.status, row.tier, row.count)).collect();
        counts.sort();
        assert_eq!(counts, ["active basic 1", "active premium 1", "suspended basic 1"]);

        let per_day = tenants.created_per_day(actor).await.unwrap();
        assert_eq!(per_day.iter().map(|(_, count)| count).sum::<i64>(), 2);
        tenants.sweep().await.unwrap();
    }
    assert_eq!(server.count_rows("tenant_counts").await, 3);
}
