//! Tests of SCIM, with the requests that Entra and Okta send.

use super::*;

/// A SCIM client for one tenant.
struct Scim {
    url: String,
    token: String,
}

impl Scim {
    async fn for_tenant(server: &TestServer, tenant: &Tenant) -> Self {
        let token = server.post_empty(&tenant.route("/scim-tokens")).await.expect(201);
        Self {
            url: format!("{}/scim/v2/{}", server.url, tenant.id),
            token: text(&token["token"]).to_owned(),
        }
    }

    async fn call(&self, method: Method, route: &str, body: Value) -> ApiResponse {
        let request =
            http().request(method, format!("{}{route}", self.url)).bearer_auth(&self.token);
        ApiResponse::fetch(if body.is_null() { request } else { request.json(&body) }).await
    }

    async fn get(&self, route: &str) -> Value {
        self.call(Method::GET, route, Value::Null).await.expect(200)
    }

    /// Creates a resource, and returns its route.
    async fn create(&self, endpoint: &str, body: Value) -> String {
        format!(
            "{endpoint}/{}",
            text(&self.call(Method::POST, endpoint, body).await.expect(201)["id"])
        )
    }

    async fn patch(&self, route: &str, operation: Value) -> ApiResponse {
        self.call(Method::PATCH, route, json!({"Operations": [operation]})).await
    }

    /// The attribute `name` of each resource that matches the filter.
    async fn find(&self, endpoint: &str, filter: &str, name: &str) -> Vec<String> {
        let found = self.get(&format!("{endpoint}?filter={filter}")).await;
        field_values(&found["Resources"], name).into_iter().map(str::to_owned).collect()
    }
}

fn id(route: &str) -> &str {
    route.rsplit('/').next().unwrap()
}

#[tokio::test]
#[ignore = "needs scim2-tester; run tests/full"]
async fn scim2_tester_passes() {
    let sso = SsoSetup::new("pooled").await;
    let Scim { url, token } = Scim::for_tenant(&sso.server, &sso.acme).await;
    let mut command =
        tokio::process::Command::new(process::repository().join("tests/peers/scim-tester"));
    let output = command.args([url, token]).output().await.unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(printed.trim().parse::<u32>().is_ok_and(|passed| passed > 150), "{printed}");
}

#[tokio::test]
async fn deactivating_a_user_in_entras_or_oktas_way_revokes_sessions_and_tokens() {
    let (sso, _provider) = SsoSetup::with_provider("pooled").await;
    let scim = Scim::for_tenant(&sso.server, &sso.acme).await;
    let ann = scim.create("/Users", json!({"userName": "ann@corp.test"})).await;
    let entra = json!({"op": "Replace", "path": "active", "value": "False"});
    for operation in [entra, json!({"op": "replace", "value": {"active": false}})] {
        let (pending, mut browser) = sso.begin().await;
        let tokens = sso.finish(pending, &browser).await;
        assert_eq!(scim.patch(&ann, operation).await.expect(200)["active"], false);
        let introspection =
            sso.app.post("/oauth/introspect", &[("token", &tokens.access_token)]).await;
        assert_eq!(introspection.expect(200)["active"], false);
        let refresh = [("grant_type", "refresh_token"), ("refresh_token", &tokens.refresh_token)];
        sso.app.post("/oauth/token", &refresh).await.expect_error(400, "invalid_grant");
        assert_eq!(browser.open(&format!("{}/account", sso.server.url)).await.url.path(), "/login");
        sso.open_sso().await.expect(403, "disabled");

        let without = scim.call(Method::PUT, &ann, json!({"userName": "ann@corp.test"})).await;
        assert_eq!(without.expect(200)["active"], false);
        scim.patch(&ann, json!({"op": "replace", "path": "active", "value": true}))
            .await
            .expect(200);
    }

    assert_eq!(
        sso.server.get_ok("/events?type=user.updated").await["items"][0]["actor"]["type"],
        "scim"
    );
}

#[tokio::test]
async fn a_scim_user_and_the_same_person_by_sso_are_one_account() {
    let (sso, provider) = SsoSetup::with_provider("pooled").await;
    let scim = Scim::for_tenant(&sso.server, &sso.acme).await;
    for (user, claims) in [
        (
            json!({"userName": "A1", "emails": [{"value": "Ann@corp.test"}]}),
            json!({"sub": "1", "email": "ann@corp.test"}),
        ),
        (
            json!({"userName": "Bo@corp.test"}),
            json!({"sub": "2", "email": "b@mail.test", "preferred_username": "bo@corp.test"}),
        ),
        (
            json!({"userName": "cy", "externalId": "00u1abcdefghijklmnop"}),
            json!({"sub": "00u1abcdefghijklmnop"}),
        ),
    ] {
        let name = text(&user["userName"]).to_lowercase();
        let route = scim.create("/Users", user).await;
        provider.set_claims(claims);
        let token = sso.sign_in().await.access();
        assert_eq!(text(&token["sub"]), id(&route));
        assert_eq!(text(&token["preferred_username"]), name.as_str());
    }

    scim.create("/Users", json!({"userName": "di", "externalId": "4"})).await;
    provider.set_claims(json!({"sub": "4", "email": "eve@corp.test"}));
    let eve = sso.sign_in().await.access();
    assert_eq!(eve["preferred_username"], "eve@corp.test");
    assert_eq!(
        scim.find("/Users", r#"userName eq "EVE@corp.test""#, "id").await,
        [text(&eve["sub"])]
    );

    let later = scim
        .create("/Users", json!({"userName": "e5", "emails": [{"value": "eve@corp.test"}]}))
        .await;
    assert_eq!(id(&later), eve["sub"]);
    assert_eq!(sso.sign_in().await.access()["preferred_username"], "e5");
}

#[tokio::test]
async fn users_are_found_in_any_case_paged_and_limited() {
    let site = Site::new()
        .await
        .with_config(CONFIG)
        .with_config("[claims.department]\ntype = 'string'\nfrom = 'user'");
    let SsoSetup { server, acme, .. } = SsoSetup::start_on(site, "own").await;
    let scim = Scim::for_tenant(&server, &acme).await;
    let extension = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
    let ann = json!({"userName": "Ann.Lee@Corp.test", "externalId": "E1",
        "password": "not a secret",
        "name": {"givenName": "Ann", "familyName": "Lee"}, "roles": [{"value": "tenant_admin"}],
        "emails": [{"type": "work", "value": "Ann@corp.test"}],
        extension: {"department": "Sales"}});
    let ann = scim.create("/Users", ann).await;
    for filter in [
        r#"userName eq "ann.lee@corp.TEST""#,
        r#"externalId eq "E1""#,
        r#"emails[type eq "work"].value eq "ann@CORP.test""#,
        r#"name.familyName sw "l""#,
    ] {
        assert_eq!(
            scim.find("/Users", filter, "userName").await,
            ["Ann.Lee@Corp.test"],
            "{filter}"
        );
    }

    let user = server.get_ok(&acme.route(&format!("/users/{}", id(&ann)))).await;
    assert_eq!(
        [&user["name"], &user["role"], &user["attributes"]["department"]],
        ["Ann Lee", "tenant_admin", "Sales"]
    );
    assert_empty(&server.tables_containing("not a secret").await);

    let duplicate =
        scim.call(Method::POST, "/Users", json!({"userName": "ANN.lee@corp.test"})).await;
    assert_eq!(duplicate.expect(409)["scimType"], "uniqueness");

    let bo = scim.create("/Users", json!({"userName": "bo"})).await;
    let over_limit = scim.call(Method::POST, "/Users", json!({"userName": "cy"})).await;
    assert_contains(text(&over_limit.expect(403)["detail"]), "limit of 3 users");
    let cy = scim.create("/Users", json!({"userName": "cy", "active": false})).await;
    scim.patch(&cy, json!({"op": "replace", "path": "active", "value": true})).await.expect(403);

    for query in ["", "&filter=userName pr"] {
        let page = scim.get(&format!("/Users?startIndex=3&count=1{query}")).await;
        assert_eq!(page["totalResults"], 4);
        assert_eq!(field_values(&page["Resources"], "userName"), vec!["bo"]);
    }

    scim.call(Method::DELETE, &bo, Value::Null).await.expect(204);
    scim.call(Method::GET, &bo, Value::Null).await.expect(404);
    assert_eq!(
        scim.call(Method::GET, "/Users?filter=x", Value::Null).await.expect(400)["scimType"],
        "invalidFilter"
    );

    // The tenant has no SSO connection, so the user can set a password with a reset link.
    let mut browser = Browser::new();
    browser.open(&format!("{}/password/forgot?workspace=acme", server.url)).await;
    browser.submit(&[("email", "ann@corp.test")]).await;
    browser.open(&server.site.inbox().take("ann@corp.test").await.link()).await;
    browser.submit(&[("password", PASSWORD)]).await.expect(200, "You are signed in");
}

#[tokio::test]
async fn removing_listed_members_leaves_the_others() {
    let SsoSetup { server, acme, .. } = SsoSetup::new("pooled").await;
    let scim = Scim::for_tenant(&server, &acme).await;
    let mut users = Vec::new();
    for name in ["a", "b", "c", "d"] {
        users.push(json!({"value": id(&scim.create("/Users", json!({"userName": name})).await)}));
    }
    let group =
        scim.create("/Groups", json!({"displayName": "Sales", "members": users[..3]})).await;
    let by_filter = format!("members[value eq {}]", users[1]["value"]);
    for (operation, remaining) in [
        (json!({"op": "Remove", "path": "members", "value": [users[0]]}), "bc"),
        (json!({"op": "Add", "path": "members", "value": users[2..]}), "bcd"),
        (json!({"op": "remove", "path": by_filter}), "cd"),
        (json!({"op": "replace", "value": {"id": id(&group), "displayName": "100% Sales"}}), "cd"),
        (json!({"op": "replace", "path": "members", "value": [users[0], users[3]]}), "ad"),
    ] {
        scim.patch(&group, operation).await.expect(204);
        assert_eq!(field_values(&scim.get(&group).await["members"], "display").concat(), remaining);
    }

    let d = server.get_ok(&acme.route(&format!("/users/{}", text(&users[3]["value"])))).await;
    assert_eq!(d["groups"], json!(["100% Sales"]));
    assert_eq!(
        scim.find("/Groups", &format!("members eq {}", users[3]["value"]), "id").await,
        [id(&group)]
    );
    assert_empty(&scim.find("/Groups", &by_filter, "id").await);
    assert!(
        scim.get(&format!("{group}?excludedAttributes=members")).await.get("members").is_none()
    );
    scim.call(Method::POST, "/Groups", json!({"displayName": "100% SALES"})).await.expect(409);

    let stranger = json!({"value": uuid::Uuid::new_v4()});
    scim.patch(&group, json!({"op": "add", "path": "members", "value": [users[1], stranger]}))
        .await
        .expect(400);
    assert_eq!(field_values(&scim.get(&group).await["members"], "display"), ["a", "d"]);
    scim.patch(&group, json!({"op": "remove", "path": "members"})).await.expect(204);
    assert!(scim.get(&group).await.get("members").is_none());
}

#[tokio::test]
async fn a_scim_token_covers_one_tenant_until_revoked_and_cannot_edit_shared_accounts() {
    let SsoSetup { server, acme, app } = SsoSetup::new("pooled").await;
    let other = server.tenant_with_admin("Other", "pooled").await;
    let shared = server.add_user(&acme, &other.admin, "tenant_user").await;
    let mut admin = Browser::new();
    admin.open(&format!("{}/portal/acme/scim", server.url)).await.sign_in(&acme.admin).await;
    admin.press("Create token", &[("name", "Okta")]).await;
    let scim = Scim {
        url: admin.texts("#scim-url").remove(0),
        token: admin.texts("#scim-token").remove(0),
    };
    assert_empty(&server.tables_containing(&scim.token).await);

    let elsewhere = app.sign_in(&other.admin, &[("tenant", "other")]).await;
    let change =
        json!({"userName": "x", "emails": [{"value": "thief@corp.test"}], "active": false});
    scim.call(Method::PUT, &format!("/Users/{}", id(&shared)), change).await.expect(200);
    app.refresh(&elsewhere).await;
    assert_eq!(server.count_rows("accounts WHERE email = 'thief@corp.test'").await, 0);

    let last =
        scim.find("/Users", &format!("userName eq \"{}\"", acme.admin), "id").await.remove(0);
    scim.call(Method::DELETE, &format!("/Users/{last}"), Value::Null).await.expect(403);

    let wrong_tenant =
        Scim { url: scim.url.replace(&acme.id, &other.id), token: scim.token.clone() };
    wrong_tenant.call(Method::GET, "/Users", Value::Null).await.expect(401);
    ApiClient::with_token(&server.url, Some(&scim.token))
        .get(&acme.route("/users"))
        .await
        .expect(401);
    assert!(!admin.open("").await.expect(200, "Last used").html.contains(&scim.token));

    admin.press("Revoke", &[]).await;
    scim.call(Method::GET, "/Users", Value::Null).await.expect(401);
    Scim::for_tenant(&server, &acme)
        .await
        .create("/Users", json!({"userName": "leaver@corp.test"}))
        .await;
    server.offboard(&acme, "completed").await;
    assert_eq!(server.count_rows("scim_tokens").await, 0);
    assert_empty(&server.tables_containing("leaver").await);
}

#[tokio::test]
async fn a_patch_cannot_accidentally_reactivate_a_user_or_take_anothers_email() {
    let server = TestServer::start().await;
    let scim = Scim::for_tenant(&server, &server.onboard("Acme", "basic").await).await;
    let ann = scim.create("/Users", json!({"userName": "ann@corp.test"})).await;
    scim.create("/Users", json!({"userName": "bob@corp.test"})).await;
    let operations = json!({"Operations": [
        {"op": "add", "path": "urn:example:custom:2.0:User:tag", "value": "a"},
        {"op": "replace", "path": "active", "value": false},
    ]});
    scim.call(Method::PATCH, &ann, operations).await.expect(200);
    for operation in
        [json!({"op": "remove", "path": "active"}), json!({"op": "add", "value": {"active": null}})]
    {
        scim.patch(&ann, operation).await.expect(200);
        assert_eq!(server.count_rows("memberships WHERE disabled").await, 1);
    }
    let taken = json!({"op": "add", "path": "emails", "value": [{"value": "bob@corp.test"}]});
    assert_eq!(scim.patch(&ann, taken).await.expect(409)["scimType"], "uniqueness");
}

#[tokio::test]
async fn an_import_adds_a_password_and_cannot_hide_another_tenants_user() {
    use crate::onboarding::import::{django_password_hash, import_users};
    let server = TestServer::start_on(
        Site::new().await.with_config("[clients.tool]\ngrant_types = ['direct_login']"),
    )
    .await;
    let acme = server.onboard("Acme", "basic").await;
    let other = server.onboard("Other", "basic").await;
    let scim = Scim::for_tenant(&server, &acme).await;
    scim.create("/Users", json!({"userName": "ann@corp.test"})).await;
    let file = format!("email,password_hash\nann@corp.test,{}", django_password_hash());
    let login = json!({"client_id": "tool", "email": "ann@corp.test", "password": PASSWORD});
    for tenant in [&acme, &other] {
        assert_contains(
            import_users(&server, tenant, &file, &[]).await.expect_exit(0).stdout,
            "1 created",
        );
        ApiResponse::fetch(http().post(format!("{}/auth/login", server.url)).json(&login))
            .await
            .expect(200);
    }
    assert_eq!(server.count_rows("accounts WHERE password_hash LIKE 'pbkdf2%'").await, 1);
}
