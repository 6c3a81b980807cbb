//! The portal, without scripts.

use super::*;

pub const PAGES: [&str; 10] = [
    "users",
    "users/import",
    "groups",
    "policy",
    "domains",
    "sso",
    "scim",
    "clients",
    "billing",
    "events",
];

#[tokio::test]
async fn only_a_tenants_own_admins_get_in_and_a_suspended_one_sees_its_billing() {
    let server = TestServer::start_on(site().await).await;
    let (acme, other) = (
        server.tenant_with_admin("Acme", "basic").await,
        server.tenant_with_admin("Other", "basic").await,
    );
    let user = server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let (mut ann, mut outsider, mut bo) =
        (portal(&server, &acme).await, portal(&server, &other).await, Browser::new());
    bo.open(&format!("{}/login", server.url)).await.sign_in("bo@acme.test").await;
    for page in PAGES {
        let route = format!("{}/portal/acme/{page}", server.url);
        ann.open(&route).await.expect(200, "Acme");
        bo.open(&route).await.expect(403, "");
        outsider.open(&route).await.expect(403, "");
        ann.open(&format!("/console{}/{page}", acme.route("")))
            .await
            .expect(200, "Sign in to the console");
    }
    let id = user.rsplit('/').next().unwrap();
    outsider.open(&format!("/portal/other/users/{id}")).await.expect(404, "");
    outsider.open(&format!("/portal/other/events?tenant_id={}", acme.id)).await;
    assert!(!outsider.expect(200, &other.admin).text().contains("bo@acme.test"));

    ann.open("/portal/acme/groups").await;
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    ann.submit(&[("name", "Late")]).await.expect(200, "is suspended");
    assert_eq!(
        (ann.texts(".sidebar nav a"), server.count_rows("user_groups").await),
        (vec!["Plan and payment".into()], 0)
    );
}

#[tokio::test]
async fn an_admin_manages_users_and_groups() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let mut ann = portal(&server, &acme).await;
    ann.press("Send", &[("email", "bo"), ("name", "Bo")]).await.expect(422, "See the marked");
    ann.press("Send", &[("email", "bo@acme.test"), ("locale", "es")])
        .await
        .expect(200, "on its way");
    assert_contains(server.site.inbox().take("bo@acme.test").await.html, r#"lang="es""#);
    ann.press("Send", &[("email", "cy@acme.test")]).await;
    ann.press("Send", &[("email", "di@acme.test")]).await.expect(409, "limit of users");

    ann.follow("bo@acme.test")
        .await
        .press("Save", &[("groups", "Sales, EU\r\n\r\n100%\r\n")])
        .await;
    ann.follow("Groups").await.press("Create", &[("name", "Sales")]).await;
    assert_eq!(ann.texts(".rows h2").len(), 3);
    for (query, found) in [("group=100%25", 1), ("group=Sales", 0), ("q=BO", 1), ("q=%25", 0)] {
        assert_eq!(
            ann.open(&format!("/portal/acme/users?{query}")).await.texts("td a").len(),
            found,
            "{query}"
        );
    }
    ann.open("?")
        .await
        .follow(&acme.admin)
        .await
        .press("Remove", &[])
        .await
        .expect(409, "keeps one admin");
    ann.follow("Users")
        .await
        .follow("cy@acme.test")
        .await
        .press("Remove", &[])
        .await
        .expect(200, "Removed");
    let users = server.get_ok(&acme.route("/users")).await;
    assert_eq!(field_values(&users, "email"), [&acme.admin, "bo@acme.test"]);
    assert_eq!(users["items"][1]["groups"], json!(["Sales, EU", "100%"]));
    ann.follow("Audit log").await.open(&format!("?type=group.*&actor={}", acme.admin)).await;
    assert_eq!(ann.texts("summary").len(), 3);
}

#[tokio::test]
async fn an_admin_sets_the_policy_adds_a_domain_and_makes_a_client() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let mut ann = portal(&server, &acme).await;
    ann.follow("Sign-in policy")
        .await
        .submit(&[("password_min_length", "4")])
        .await
        .expect(422, "looser");
    ann.submit(&[("password_min_length", "14"), ("sign_in_lifetime", "soon")])
        .await
        .expect(422, "such as 12h");
    ann.submit(&[("sign_in_lifetime", "8h")]).await.expect(200, "Saved");
    assert_eq!(server.get_ok(&acme.route("/auth-policy")).await["password_min_length"], 14);

    ann.follow("Domains")
        .await
        .press("Add domain", &[("domain", "acme.test"), ("verified", "true")])
        .await;
    ann.expect(403, "").press("Add domain", &[]).await.expect(200, "_tenantry.acme.test");

    ann.follow("Machine clients").await.press("Create client", &[("name", "Export")]).await;
    let (id, secret) = (ann.texts("#client-id").remove(0), ann.texts("#client-secret").remove(0));
    let request = http().post(format!("{}/oauth/token", server.url)).basic_auth(id, Some(&secret));
    let token =
        ApiResponse::fetch(request.form(&[("grant_type", "client_credentials")])).await.expect(200);
    assert_eq!(relying_party::jwt_part(text(&token["access_token"]), 1)["tenant_id"], acme.id);
    assert!(!ann.open("").await.expect(200, "Export").html.contains(&secret));

    let usage = json!({"id": "1", "meter": "calls", "quantity": 1234});
    server.post(&acme.route("/usage"), usage).await.expect(202);
    ann.follow("Plan and payment").await.expect(200, "1 / 3").expect(200, "1 234");
}

#[tokio::test]
async fn saving_a_connection_keeps_its_secret_and_what_was_not_touched() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let connection = json!({"name": "corp", "type": "ldap", "url": "ldaps://127.0.0.1:1",
        "bind_dn": "cn=us", "bind_password": "hunter2", "user_base": "dc=acme", "trust_mfa": true,
        "group_map": {"cn=it,dc=acme": "IT"}, "admin_groups": ["a, b", "c"],
        "mapping": {"email": "upn"}});
    let mut before = server.post(&acme.route("/connections"), connection).await.expect(201);
    let mut ann = portal(&server, &acme).await;
    ann.follow("Single sign-on").await.follow("corp").await;
    assert!(!ann.html.contains("hunter2"));
    ann.press("Save", &[("label", "Corp")]).await.expect(200, "Saved");
    let after = server.get_ok(&acme.route("/connections/corp")).await;
    (before["label"], before["updated_at"]) = (json!("Corp"), after["updated_at"].clone());
    assert_eq!(after, before);
    ann.press("Save", &[("url", "ldaps://127.0.0.1:2")]).await.expect(422, "Enter it again");
}

#[tokio::test]
async fn refusals_are_in_the_readers_language() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let mut ann = portal(&server, &acme).await;
    ann.extra_headers.push(("accept-language", "es".into()));
    for (page, field, value, words) in [
        ("policy", "password_min_length", "500", "intervalo 8–128."),
        ("policy", "sign_in_lifetime", "1m", "permitido es 5m."),
        ("policy", "password_max_age", "99999d", "límite de 3650d."),
        ("sso", "name", "a b", "Usa hasta 64 letras"),
    ] {
        ann.open(&format!("/portal/acme/{page}")).await.submit(&[(field, value)]).await;
        ann.expect(422, words);
    }
    ann.open("/portal/acme/sso/new?type=oidc&name=corp").await;
    ann.submit(&[("issuer", "idp"), ("client_id", "us")]).await.expect(422, "dirección completa");
    assert_eq!(ann.open("/portal/acme/sso/new").await.url.path(), "/portal/acme/sso");
}
