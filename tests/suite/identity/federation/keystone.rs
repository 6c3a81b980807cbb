//! Tests against OpenStack Keystone. It is slow to start, so each test covers several cases.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;
use crate::harness::relying_party::jwt_claims;
use crate::identity::Authenticator;

struct Keystone {
    sso: SsoSetup,
    port: u16,
    /// The ids of the users, groups and domains that the launcher created, by name.
    ids: Value,
    process: ServerProcess,
}

async fn launch(sso: &SsoSetup, port: u16) -> ServerProcess {
    ServerProcess::peer("keystone", port, &sso.server.site.path("keystone"), &[]).await
}

impl Keystone {
    async fn start() -> Self {
        let sso = SsoSetup::new("pooled").await;
        let port = site::free_port();
        let process = launch(&sso, port).await;
        let connection = json!({"name": "corp", "type": "keystone",
            "url": format!("http://127.0.0.1:{port}/v3/"),
            "domain": "default", "username": "svc-reader", "password": "svc-reader-password"});
        sso.create_connection(connection).await;
        Self { ids: sso.server.site.read("keystone/ids.json").parse().unwrap(), sso, port, process }
    }

    /// Calls Keystone as its admin. A segment of `path` that is a known name is replaced by its id.
    async fn call(&self, method: Method, path: &str, body: Value) -> ApiResponse {
        self.call_with(text(&self.ids["admin_token"]), method, path, body).await
    }

    async fn call_with(&self, token: &str, method: Method, path: &str, body: Value) -> ApiResponse {
        let path: Vec<_> =
            path.split('/').map(|name| self.ids[name].as_str().unwrap_or(name)).collect();
        let request =
            http().request(method, format!("http://127.0.0.1:{}/v3/{}", self.port, path.join("/")));
        let response = ApiResponse::fetch(request.header("x-auth-token", token).json(&body)).await;
        assert!(response.status < 300, "{response:?}");
        response
    }

    async fn token_of(&self, name: &str) -> String {
        self.token_for(json!({"identity": self.password_of(name)})).await
    }

    fn password_of(&self, name: &str) -> Value {
        let user = json!({"id": self.ids[name], "password": format!("{name}-password")});
        json!({"methods": ["password"], "password": {"user": user}})
    }

    async fn token_for(&self, auth: Value) -> String {
        let response = self.call(Method::POST, "auth/tokens", json!({"auth": auth})).await;
        response.headers["x-subject-token"].to_str().unwrap().to_owned()
    }

    /// Creates an object in Keystone, and returns its id.
    async fn create(&self, kind: &str, fields: Value) -> String {
        let created = self.call(Method::POST, &format!("{kind}s"), json!({kind: fields})).await;
        text(&created.expect(201)[kind]["id"]).to_owned()
    }

    /// Asks Tenantry to exchange a Keystone token for its own (RFC 8693).
    async fn exchange(&self, token: &str) -> ApiResponse {
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("subject_token", token),
            ("tenant", "acme"),
        ];
        self.sso.tool_client().await.post("/oauth/token", &form).await
    }
}

/// Tokens from an application credential or a trust must not sign in as the user who delegated.
async fn delegated_tokens_are_refused(keystone: &Keystone) {
    let project = keystone.create("project", json!({"name": "shop", "domain_id": "default"})).await;
    let role = format!("projects/{project}/users/alice/roles/service");
    keystone.call(Method::PUT, &role, json!({})).await;
    let scope = json!({"project": {"id": project}});
    let alice_token = json!({"identity": keystone.password_of("alice"), "scope": scope});
    let alice_token = keystone.token_for(alice_token).await;
    keystone.exchange(&alice_token).await.expect(200);

    let create_as_alice = async |path, kind: &str, fields: Value| {
        let created =
            keystone.call_with(&alice_token, Method::POST, path, json!({kind: fields})).await;
        created.expect(201)[kind]["id"].clone()
    };
    let method = "application_credential";
    let robot = json!({"name": "robot", "secret": "robot-secret"});
    let id = create_as_alice("users/alice/application_credentials", method, robot).await;
    let robot = json!({"methods": [method], method: {"id": id, "secret": "robot-secret"}});
    let trust = json!({
        "trustor_user_id": keystone.ids["alice"], "trustee_user_id": keystone.ids["dave"],
        "impersonation": true, "project_id": project, "roles": [{"name": "service"}],
    });
    let scope =
        json!({"OS-TRUST:trust": {"id": create_as_alice("OS-TRUST/trusts", "trust", trust).await}});
    let trustee = json!({"identity": keystone.password_of("dave"), "scope": scope});
    for auth in [json!({"identity": robot}), trustee] {
        keystone
            .exchange(&keystone.token_for(auth).await)
            .await
            .expect_error(400, "invalid_request");
    }
}

#[tokio::test]
#[ignore = "needs Keystone; run tests/full"]
async fn users_sign_in_with_keystone_passwords_totp_codes_and_tokens() {
    let keystone = Keystone::start().await;
    let sso = &keystone.sso;
    let alice = sso.sign_in_as("alice").await.id();
    assert_eq!(alice["email"], "alice@example.com");
    assert_eq!(alice["groups"], json!(["finance", "hr"]));
    assert_eq!(sso.sign_in_as("dave").await.id()["preferred_username"], "dave");

    for (name, password) in [("alice", "x"), ("carol", "carol-password"), ("erin", "erin-password")]
    {
        sso.submit_password(name, password).await.expect(422, "not correct");
    }

    let app = Authenticator { key: "JBSWY3DPEHPK3PXP".repeat(2), recovery_codes: Vec::new() };
    let (pending, mut bob) = sso.try_password("bob", "bob-password").await;
    assert!(
        !format!("{}{:?}", bob.html, bob.headers).contains("gAAAA"),
        "the receipt is in the page"
    );
    bob.expect(200, "authenticator app")
        .submit(&[("code", "12345")])
        .await
        .expect(422, "not correct");

    let code = app.code_at(sso.server.hooks.clock.now().timestamp());
    bob.submit(&[("code", &code)]).await;
    assert_eq!(sso.finish(pending, &bob).await.id()["amr"], json!(["fed", "mfa"]));
    let (_, mut eavesdropper) = sso.try_password("bob", "bob-password").await;
    for (guess, status) in [(code.as_str(), 422), ("1", 422), ("2", 422), ("3", 429)] {
        eavesdropper.submit(&[("code", guess)]).await.expect(status, "");
    }
    let login = json!({"connection": "corp", "email": "bob", "password": "bob-password"});
    sso.direct_login(login.clone()).await.expect_error(401, "mfa_required");
    sso.direct_login(merge(login, json!({"otp": "123456"}))).await.expect_error(429, "throttled");

    let exchanged = keystone.exchange(&keystone.token_of("alice").await).await.expect(200);
    assert_eq!(jwt_claims(text(&exchanged["access_token"]))["sub"], alice["sub"]);
    assert_contains(text(&exchanged["issued_token_type"]), "token-type:access_token");
    for token in ["made up", "gAAAA", &keystone.token_of("erin").await] {
        keystone.exchange(token).await.expect_error(400, "invalid_request");
    }

    delegated_tokens_are_refused(&keystone).await;

    // A group from another domain is qualified, so that it cannot pass for the local `finance`.
    let partner_group = json!({"name": "finance", "domain_id": keystone.ids["partners"]});
    let partner_group = keystone.create("group", partner_group).await;
    keystone.call(Method::PUT, &format!("groups/{partner_group}/users/dave"), json!({})).await;
    let qualified_name = format!("finance@{}", text(&keystone.ids["partners"]));
    assert_eq!(sso.sign_in_as("dave").await.id()["groups"], json!([qualified_name]));

    // The connection's service user needs the system role `reader`.
    for (name, cause) in [("svc-service", "answers 403"), ("dave", "no system role")] {
        sso.update_connection(json!({"username": name, "password": format!("{name}-password")}))
            .await;
        sso.submit_password("alice", "alice-password")
            .await
            .expect(503, cause)
            .expect(503, "role reader");
    }
}

#[tokio::test]
#[ignore = "needs Keystone; run tests/full"]
async fn domains_and_subjects_follow_the_settings_and_a_refresh_rechecks_the_user() {
    let mut keystone = Keystone::start().await;
    let sso = &keystone.sso;
    let app = &keystone.sso.app;
    for domain in [&json!("partners"), &keystone.ids["partners"]] {
        sso.update_connection(json!({"domain": domain})).await;
        sso.sign_in_as("erin").await;
    }

    sso.update_connection(json!({"domain": "Default", "show_domain": true, "user_id_key": "name"}))
        .await;
    let (pending, mut browser) = sso.begin().await;
    browser
        .submit(&[("username", "erin"), ("password", "erin-password"), ("domain", "partners")])
        .await;
    let erin = sso.finish(pending, &browser).await;
    let alice = sso.sign_in_as("alice").await;
    let dave = sso.sign_in_as("dave").await;
    text(&sso.last_event("user.federated_sign_in").await["subject"]).parse::<uuid::Uuid>().unwrap();

    keystone.process.stop(Signal::TERM).await;
    app.try_refresh(&alice).await.expect_error(503, "temporarily_unavailable");
    keystone.process = launch(sso, keystone.port).await;
    sso.server.advance_clock(TimeDelta::minutes(1));
    keystone.call(Method::DELETE, "groups/hr/users/alice", json!({})).await;
    let alice = app.refresh(&alice).await;
    assert_eq!(alice.id()["groups"], json!(["finance"]));

    keystone.call(Method::PATCH, "users/alice", json!({"user": {"enabled": false}})).await;
    keystone.call(Method::PATCH, "domains/partners", json!({"domain": {"enabled": false}})).await;
    keystone.call(Method::DELETE, "users/dave", json!({})).await;
    for tokens in [&alice, &erin, &dave] {
        app.try_refresh(tokens).await.expect_error(400, "invalid_grant");
    }
    let again = json!({"name": "dave", "password": "dave-password", "domain_id": "default"});
    keystone.call(Method::POST, "users", json!({"user": again})).await;
    assert_eq!(sso.sign_in_as("dave").await.id()["sub"], dave.id()["sub"]);
    sso.update_connection(json!({"user_id_key": "email"})).await;
    sso.submit_password("dave", "dave-password").await.expect(503, "the user has none");
}
