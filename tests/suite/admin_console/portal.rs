//! The portal, where a tenant's admins manage their tenant, in a browser without JavaScript.

use super::*;

/// The pages under `/portal/SLUG/`. The console shows the same pages for each tenant.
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
async fn only_a_tenants_own_admins_can_enter_and_a_suspended_tenant_sees_only_billing() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "basic").await;
    let other = server.tenant_with_admin("Other", "basic").await;
    let user = server.add_user(&acme, "bo@acme.test", "tenant_user").await;
    let mut ann = sign_in_to_portal(&server, &acme).await;
    let mut outsider = sign_in_to_portal(&server, &other).await;
    let mut bo = Browser::new();
    bo.open(&format!("{}/login", server.url)).await.sign_in("bo@acme.test").await;

    // Ann is Acme's admin, Bo is an ordinary user of Acme, and the outsider is another's admin.
    for page in PAGES {
        let route = format!("{}/portal/acme/{page}", server.url);
        ann.open(&route).await.expect(200, "Acme");
        bo.open(&route).await.expect(403, "");
        outsider.open(&route).await.expect(403, "");
        ann.open(&format!("/console{}/{page}", acme.route("")))
            .await
            .expect(200, "Sign in to the console");
    }

    // The outsider cannot reach Acme's data through their own portal either.
    let id = user.rsplit('/').next().unwrap();
    outsider.open(&format!("/portal/other/users/{id}")).await.expect(404, "");
    outsider.open(&format!("/portal/other/events?tenant_id={}", acme.id)).await;
    assert!(!outsider.expect(200, &other.admin).text().contains("bo@acme.test"));

    // A form that was opened before a suspension no longer works.
    ann.open("/portal/acme/groups").await;
    server.post_empty(&acme.route("/suspend")).await.expect(200);
    ann.submit(&[("name", "Late")]).await.expect(200, "is suspended");
    assert_eq!(ann.texts(".sidebar nav a"), ["Plan and payment"]);
    assert_eq!(server.count_rows("user_groups").await, 0);
}

#[tokio::test]
async fn an_admin_manages_users_and_groups() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let mut ann = sign_in_to_portal(&server, &acme).await;
    ann.press("Send", &[("email", "bo"), ("name", "Bo")]).await.expect(422, "See the marked");
    ann.press("Send", &[("email", "bo@acme.test"), ("locale", "es")])
        .await
        .expect(200, "on its way");
    assert_contains(server.site.inbox().take("bo@acme.test").await.html, r#"lang="es""#);
    ann.press("Send", &[("email", "cy@acme.test")]).await;
    ann.press("Send", &[("email", "di@acme.test")]).await.expect(409, "limit of users");

    // Saving a user creates their new groups. Filters treat `%` as an ordinary character.
    ann.follow("bo@acme.test").await;
    ann.press("Save", &[("groups", "Sales, EU\r\n\r\n100%\r\n")]).await;
    ann.follow("Groups").await.press("Create", &[("name", "Sales")]).await;
    assert_eq!(ann.texts(".rows h2").len(), 3);
    for (query, expected_count) in
        [("group=100%25", 1), ("group=Sales", 0), ("q=BO", 1), ("q=%25", 0)]
    {
        ann.open(&format!("/portal/acme/users?{query}")).await;
        assert_eq!(ann.texts("td a").len(), expected_count, "{query}");
    }

    // A user can be removed, but not the last admin.
    ann.open("?").await;
    ann.follow(&acme.admin).await;
    ann.press("Remove", &[]).await.expect(409, "keeps one admin");
    ann.follow("Users").await;
    ann.follow("cy@acme.test").await;
    ann.press("Remove", &[]).await.expect(200, "Removed");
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
    let mut ann = sign_in_to_portal(&server, &acme).await;
    ann.follow("Sign-in policy").await;
    ann.submit(&[("password_min_length", "4")]).await.expect(422, "looser");
    ann.submit(&[("password_min_length", "14"), ("sign_in_lifetime", "soon")])
        .await
        .expect(422, "such as 12h");
    ann.submit(&[("sign_in_lifetime", "8h")]).await.expect(200, "Saved");
    assert_eq!(server.get_ok(&acme.route("/auth-policy")).await["password_min_length"], 14);

    // A tenant's admin may add a domain, but may not declare it verified.
    ann.follow("Domains").await;
    ann.press("Add domain", &[("domain", "acme.test"), ("verified", "true")]).await;
    ann.expect(403, "").press("Add domain", &[]).await.expect(200, "_tenantry.acme.test");

    ann.follow("Machine clients").await.press("Create client", &[("name", "Export")]).await;
    let id = ann.texts("#client-id").remove(0);
    let secret = ann.texts("#client-secret").remove(0);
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
async fn saving_a_connection_keeps_its_secret_and_its_other_settings() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let connection = json!({
        "name": "corp",
        "type": "ldap",
        "url": "ldaps://127.0.0.1:1",
        "bind_dn": "cn=us",
        "bind_password": "hunter2",
        "user_base": "dc=acme",
        "trust_mfa": true,
        "group_map": {"cn=it,dc=acme": "IT"},
        "admin_groups": ["a, b", "c"],
        "mapping": {"email": "upn"},
    });
    let mut before = server.post(&acme.route("/connections"), connection).await.expect(201);
    let mut ann = sign_in_to_portal(&server, &acme).await;
    ann.follow("Single sign-on").await.follow("corp").await;
    assert!(!ann.html.contains("hunter2"));
    ann.press("Save", &[("label", "Corp")]).await.expect(200, "Saved");
    let after = server.get_ok(&acme.route("/connections/corp")).await;
    before["label"] = json!("Corp");
    before["updated_at"] = after["updated_at"].clone();
    assert_eq!(after, before);

    // The stored password is not sent to another server unless it is entered again.
    ann.press("Save", &[("url", "ldaps://127.0.0.1:2")]).await.expect(422, "Enter it again");
}

#[tokio::test]
async fn form_errors_are_in_the_users_language() {
    let server = TestServer::start_on(site().await).await;
    let acme = server.tenant_with_admin("Acme", "another").await;
    let mut ann = sign_in_to_portal(&server, &acme).await;
    ann.extra_headers.push(("accept-language", "es".into()));
    for (page, field, value, error) in [
        ("policy", "password_min_length", "500", "intervalo 8–128."),
        ("policy", "sign_in_lifetime", "1m", "permitido es 5m."),
        ("policy", "password_max_age", "99999d", "límite de 3650d."),
        ("sso", "name", "a b", "Usa hasta 64 letras"),
    ] {
        ann.open(&format!("/portal/acme/{page}")).await.submit(&[(field, value)]).await;
        ann.expect(422, error);
    }
    ann.open("/portal/acme/sso/new?type=oidc&name=corp").await;
    ann.submit(&[("issuer", "idp"), ("client_id", "us")]).await.expect(422, "dirección completa");
    assert_eq!(ann.open("/portal/acme/sso/new").await.url.path(), "/portal/acme/sso");
}
