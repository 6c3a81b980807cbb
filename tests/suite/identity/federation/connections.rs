//! Making, changing and removing connections.

use super::*;
use crate::harness::api::new_tenant;

#[tokio::test]
async fn a_connection_comes_with_the_tenant_and_keeps_its_secret() {
    let (server, provider) = (
        TestServer::start_on(Site::new().await.with_config(CONFIG)).await,
        FakeProvider::start().await,
    );
    let asked =
        |tier, connection| merge(new_tenant("Acme", tier), json!({"connection": connection}));
    server
        .post("/tenants", asked("basic", provider.connection()))
        .await
        .expect_invalid(&["connection"]);
    let wrong = merge(provider.connection(), json!({"issuer": "ftp://x"}));
    server.post("/tenants", asked("pooled", wrong)).await.expect_invalid(&["connection.issuer"]);

    server.site.write("corp.json", format!("\u{feff}{}", provider.connection()));
    let create = "tenant create Acme --tier pooled --admin-email ann@corp.test --connection \
                  corp.json --wait --json";
    let made = server.cli(&create.split(' ').collect::<Vec<_>>()).await.json();
    let acme =
        Tenant { id: text(&made["id"]).into(), slug: "acme".into(), admin: "ann@corp.test".into() };
    let stage = Stage { app: server.relying_party().await, server, acme };
    let claims = stage.sign_in().await.access();
    assert_eq!((&claims["tenant_id"], &claims["roles"]), (&made["id"], &json!(["tenant_admin"])));

    let listed = stage.server.get_ok(&stage.acme.route("/connections")).await["items"][0].take();
    assert_eq!(listed["redirect_uri"], format!("{}/callback", stage.base()));
    assert!(listed["proven"] == true && listed.get("client_secret").is_none());
    assert_eq!(stage.server.tables_containing("secret, of some").await, [""; 0]);

    stage.server.offboard(&stage.acme, "completed").await;
    assert_eq!(stage.server.tables_containing("ann@corp.test").await, [""; 0]);
    assert_eq!(
        (
            stage.server.count_rows("connections").await,
            stage.server.count_rows("directories").await
        ),
        (0, 2)
    );
}

#[tokio::test]
async fn wrong_settings_are_refused_by_field() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let post = async |body| stage.server.post(&stage.acme.route("/connections"), body).await;
    post(provider.connection()).await.expect_error(409, "connection_exists");
    let ldap = json!({"name": "dir", "type": "ldap", "url": "ldap://127.0.0.1:1", "bind_dn": "cn=a",
                      "bind_password": "p", "user_base": "dc=a"});
    let cases = [
        ("name", json!("a/b")),
        ("type", json!("cas")),
        ("usr_base", json!("dc=a")),
        ("user_base", json!(null)),
        ("bind_password", json!("")),
        ("bind_dn", json!("x".repeat(2001))),
        ("url", json!("ldap://me:secret@127.0.0.1")),
        ("user_filter", json!("(uid={user})")),
        ("user_filter", json!("(&(uid={username})")),
        ("ca_pem", json!("MIIB")),
        ("domains", json!(["no domain"])),
        ("group_map", json!({"a": "line\nbreak"})),
    ];
    for (field, value) in cases {
        post(merge(ldap.clone(), json!({field: value}))).await.expect_invalid(&[field]);
    }
    let mapping = json!({"mapping": {"attributes": {"room": "roomNumber"}}});
    post(merge(ldap, mapping)).await.expect_invalid(&["mapping.attributes.room"]);
    for xml in ["<a/>".to_owned(), "<a>".repeat(50_000), format!("<a>{}</a>", "x".repeat(600_000))]
    {
        post(json!({"name": "s", "type": "saml", "metadata_xml": xml}))
            .await
            .expect_invalid(&["metadata_xml"]);
    }
    let basic = stage.server.onboard("Basic", "basic").await;
    let refusal = stage.server.post(&basic.route("/connections"), provider.connection()).await;
    refusal.expect_error(403, "sso_not_in_tier");
}

#[tokio::test]
async fn a_stored_secret_is_never_sent_to_a_new_address() {
    let (stage, _provider) = Stage::with_provider("pooled").await;
    let patch = async |body| stage.server.patch(&stage.acme.route("/connections/corp"), body).await;
    patch(json!({"issuer": "http://127.0.0.1:1"})).await.expect_invalid(&["client_secret"]);
    patch(json!({"name": "other"})).await.expect_invalid(&["name"]);
    assert_eq!(patch(json!({"label": "Corp ID"})).await.expect(200)["label"], "Corp ID");
    stage.sign_in().await;
}

#[tokio::test]
async fn access_ends_with_the_connection_or_the_tier_and_users_stay() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let (server, first) = (&stage.server, stage.sign_in().await);
    stage.change(json!({"enabled": false})).await;
    stage.app.try_refresh(&first).await.expect_error(400, "invalid_grant");
    assert_eq!(stage.begin().await.1.query_param("error").unwrap(), "invalid_request");

    stage.change(json!({"enabled": true})).await;
    let second = stage.sign_in().await;
    server.delete(&stage.acme.route("/connections/corp")).await.expect(204);
    stage.app.try_refresh(&second).await.expect_error(400, "invalid_grant");

    stage.connect(provider.connection()).await;
    let third = stage.sign_in().await;
    assert_eq!(third.access()["sub"], first.access()["sub"]);
    server.change_tier(&stage.acme, "basic", "completed").await;
    stage.app.try_refresh(&third).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_test_sign_in_shows_what_came_or_why_not_and_signs_nobody_in() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    stage.change(json!({"enabled": false})).await;
    provider.set_claims(json!({"sub": "1", "aud": "someone else"}));
    stage.begin_test().await.expect(200, "The test sign-in failed").expect(200, "audience");
    let failed = stage.server.get_ok(&stage.acme.route("/connections/corp")).await;
    assert!(failed["proven"] == false && failed["last_test"]["error"].is_string());

    provider.set_claims(json!({"sub": "1", "email": "ann@corp.test", "team": "<b>Blue</b>\u{0}"}));
    let mut admin = stage.begin_test().await;
    admin.expect(200, "The connection works").expect(200, "team<b>Blue</b>");
    let passed = stage.server.get_ok(&stage.acme.route("/connections/corp")).await;
    assert!(passed["proven"] == true && passed["last_test"]["user"]["email"] == "ann@corp.test");
    assert!(!admin.cookies.contains_key("tenantry_sign_in"));
    assert_eq!(stage.server.count_rows("memberships").await, 1);
}

#[tokio::test]
async fn system_admins_come_only_from_the_named_groups() {
    let (stage, provider) = Stage::with_provider("pooled").await;
    let server = &stage.server;
    server.sign_in_to_console().await;
    server
        .post("/system-connections", provider.connection())
        .await
        .expect_invalid(&["admin_groups"]);
    let connection = merge(provider.connection(), json!({"admin_groups": ["ops"]}));
    server.post("/system-connections", connection).await.expect(201);
    let try_as = async |claims| {
        provider.set_claims(claims);
        let mut browser = Browser::new();
        browser
            .open(&format!("{}/console/tenants", server.url))
            .await
            .follow("Continue with corp")
            .await;
        browser
    };
    try_as(json!({"sub": "1", "email": "ann@corp.test"})).await.expect(403, "none of admin_groups");
    let mut ann = try_as(json!({"sub": "1", "email": "ann@corp.test", "groups": ["ops"]})).await;
    ann.expect(200, "New tenant");
    assert_eq!(field_values(&server.get_ok("/system-admins").await, "status"), ["active"; 2]);
    ann.open(&stage.app.begin(&[]).url).await.expect(200, "Sign in");

    let mut root = try_as(json!({"sub": "2", "email": ADMIN, "groups": ["ops"]})).await;
    root.expect(200, "Connect your account")
        .submit(&[("password", PASSWORD)])
        .await
        .expect(200, "New tenant");
    server.delete("/system-connections/corp").await.expect(204);
    ann.open("/console/tenants").await.expect(200, "Sign in to the console");
}
