//! Tests of creating, changing, testing and deleting connections.

use super::*;
use crate::harness::api::new_tenant;

#[tokio::test]
async fn a_connection_can_be_created_with_its_tenant_and_its_secret_stays_hidden() {
    let server = TestServer::start_on(Site::new().await.with_config(CONFIG)).await;
    let provider = FakeProvider::start().await;
    let tenant_request =
        |tier, connection| merge(new_tenant("Acme", tier), json!({"connection": connection}));
    server
        .post("/tenants", tenant_request("basic", provider.connection()))
        .await
        .expect_invalid(&["connection"]);

    let wrong = merge(provider.connection(), json!({"issuer": "ftp://x"}));
    server
        .post("/tenants", tenant_request("pooled", wrong))
        .await
        .expect_invalid(&["connection.issuer"]);

    server.site.write("corp.json", format!("\u{feff}{}", provider.connection()));
    let create = "tenant create Acme --tier pooled --admin-email ann@corp.test --connection \
                  corp.json --wait --json";
    let created = server.cli(&create.split(' ').collect::<Vec<_>>()).await.json();
    let acme = Tenant {
        id: text(&created["id"]).into(),
        slug: "acme".into(),
        admin: "ann@corp.test".into(),
    };
    let sso = SsoSetup { app: server.relying_party().await, server, acme };
    let claims = sso.sign_in().await.access();
    assert_eq!(claims["tenant_id"], created["id"]);
    assert_eq!(claims["roles"], json!(["tenant_admin"]));

    let listed = sso.server.get_ok(&sso.acme.route("/connections")).await["items"][0].take();
    assert_eq!(listed["redirect_uri"], format!("{}/callback", sso.connection_url()));
    assert_eq!(listed["proven"], true);
    assert!(listed.get("client_secret").is_none());
    assert_empty(&sso.server.tables_containing("secret, of some").await);

    sso.server.offboard(&sso.acme, "completed").await;
    assert_empty(&sso.server.tables_containing("ann@corp.test").await);
    assert_eq!(sso.server.count_rows("connections").await, 0);
    assert_eq!(sso.server.count_rows("directories").await, 2);
}

#[tokio::test]
async fn invalid_connection_settings_are_reported_by_field() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let post = async |body| sso.server.post(&sso.acme.route("/connections"), body).await;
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

    let basic = sso.server.onboard("Basic", "basic").await;
    let error = sso.server.post(&basic.route("/connections"), provider.connection()).await;
    error.expect_error(403, "sso_not_in_tier");
}

#[tokio::test]
async fn changing_the_issuer_requires_the_secret_again() {
    let (sso, _provider) = SsoSetup::with_provider("pooled").await;
    let patch = async |body| sso.server.patch(&sso.acme.route("/connections/corp"), body).await;
    patch(json!({"issuer": "http://127.0.0.1:1"})).await.expect_invalid(&["client_secret"]);
    patch(json!({"name": "other"})).await.expect_invalid(&["name"]);
    assert_eq!(patch(json!({"label": "Corp ID"})).await.expect(200)["label"], "Corp ID");
    sso.sign_in().await;
}

#[tokio::test]
async fn losing_the_connection_or_the_sso_tier_revokes_access_but_keeps_users() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let server = &sso.server;
    let first = sso.sign_in().await;
    sso.update_connection(json!({"enabled": false})).await;
    sso.app.try_refresh(&first).await.expect_error(400, "invalid_grant");
    assert_eq!(sso.open_sso().await.query_param("error").unwrap(), "invalid_request");

    sso.update_connection(json!({"enabled": true})).await;
    let second = sso.sign_in().await;
    server.delete(&sso.acme.route("/connections/corp")).await.expect(204);
    sso.app.try_refresh(&second).await.expect_error(400, "invalid_grant");

    sso.create_connection(provider.connection()).await;
    let third = sso.sign_in().await;
    assert_eq!(third.access()["sub"], first.access()["sub"]);
    server.change_tier(&sso.acme, "basic", "completed").await;
    sso.app.try_refresh(&third).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_test_sign_in_shows_the_claims_or_the_error_and_creates_no_session() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    sso.update_connection(json!({"enabled": false})).await;
    provider.set_claims(json!({"sub": "1", "aud": "someone else"}));
    sso.open_test_sign_in().await.expect(200, "The test sign-in failed").expect(200, "audience");
    let failed = sso.server.get_ok(&sso.acme.route("/connections/corp")).await;
    assert_eq!(failed["proven"], false);
    assert!(failed["last_test"]["error"].is_string());

    provider.set_claims(json!({"sub": "1", "email": "ann@corp.test", "team": "<b>Blue</b>\u{0}"}));
    let mut admin = sso.open_test_sign_in().await;
    admin.expect(200, "The connection works").expect(200, "team<b>Blue</b>");
    let passed = sso.server.get_ok(&sso.acme.route("/connections/corp")).await;
    assert_eq!(passed["proven"], true);
    assert_eq!(passed["last_test"]["user"]["email"], "ann@corp.test");
    assert!(!admin.cookies.contains_key("tenantry_sign_in"));
    assert_eq!(sso.server.count_rows("memberships").await, 1);
}

#[tokio::test]
async fn system_admins_come_only_from_the_named_groups() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let server = &sso.server;
    server.sign_in_to_console().await;
    server
        .post("/system-connections", provider.connection())
        .await
        .expect_invalid(&["admin_groups"]);

    let connection = merge(provider.connection(), json!({"admin_groups": ["ops"]}));
    server.post("/system-connections", connection).await.expect(201);
    let sign_in_with = async |claims| {
        provider.set_claims(claims);
        let mut browser = Browser::new();
        browser
            .open(&format!("{}/console/tenants", server.url))
            .await
            .follow("Continue with corp")
            .await;
        browser
    };
    sign_in_with(json!({"sub": "1", "email": "ann@corp.test"}))
        .await
        .expect(403, "none of admin_groups");

    let mut ann =
        sign_in_with(json!({"sub": "1", "email": "ann@corp.test", "groups": ["ops"]})).await;
    ann.expect(200, "New tenant");
    assert_eq!(field_values(&server.get_ok("/system-admins").await, "status"), ["active"; 2]);
    ann.open(&sso.app.begin(&[]).url).await.expect(200, "Sign in");

    let mut root = sign_in_with(json!({"sub": "2", "email": ADMIN, "groups": ["ops"]})).await;
    root.expect(200, "Connect your account")
        .submit(&[("password", PASSWORD)])
        .await
        .expect(200, "New tenant");
    server.delete("/system-connections/corp").await.expect(204);
    ann.open("/console/tenants").await.expect(200, "Sign in to the console");
}
