//! OpenStack Keystone. It is slow to start, so each test tells several stories.

use rustix::process::Signal;

use super::*;
use crate::harness::process::ServerProcess;
use crate::harness::relying_party::jwt_part;
use crate::identity::Authenticator;

struct Keystone {
    stage: Stage,
    port: u16,
    ids: Value,
    process: ServerProcess,
}

async fn launch(stage: &Stage, port: u16) -> ServerProcess {
    ServerProcess::peer("keystone", port, &stage.server.site.path("keystone"), &[]).await
}

impl Keystone {
    async fn start() -> Self {
        let (stage, port) = (Stage::new("pooled").await, site::free_port());
        let process = launch(&stage, port).await;
        let connection = json!({"name": "corp", "type": "keystone",
            "url": format!("http://127.0.0.1:{port}/v3/"),
            "domain": "default", "username": "svc-reader", "password": "svc-reader-password"});
        stage.connect(connection).await;
        Self {
            ids: stage.server.site.read("keystone/ids.json").parse().unwrap(),
            stage,
            port,
            process,
        }
    }

    /// As Keystone's admin. A segment of `path` that is a name stands for its id.
    async fn call(&self, method: Method, path: &str, body: Value) -> ApiResponse {
        self.call_with(text(&self.ids["admin_token"]), method, path, body).await
    }

    async fn call_with(&self, token: &str, method: Method, path: &str, body: Value) -> ApiResponse {
        let path: Vec<_> =
            path.split('/').map(|name| self.ids[name].as_str().unwrap_or(name)).collect();
        let request =
            http().request(method, format!("http://127.0.0.1:{}/v3/{}", self.port, path.join("/")));
        let reply = ApiResponse::fetch(request.header("x-auth-token", token).json(&body)).await;
        assert!(reply.status < 300, "{reply:?}");
        reply
    }

    async fn token_of(&self, name: &str) -> String {
        self.token_for(json!({"identity": self.password_of(name)})).await
    }

    fn password_of(&self, name: &str) -> Value {
        let user = json!({"id": self.ids[name], "password": format!("{name}-password")});
        json!({"methods": ["password"], "password": {"user": user}})
    }

    async fn token_for(&self, auth: Value) -> String {
        let reply = self.call(Method::POST, "auth/tokens", json!({"auth": auth})).await;
        reply.headers["x-subject-token"].to_str().unwrap().to_owned()
    }

    /// Gives its id.
    async fn create(&self, kind: &str, fields: Value) -> String {
        let made = self.call(Method::POST, &format!("{kind}s"), json!({kind: fields})).await;
        text(&made.expect(201)[kind]["id"]).to_owned()
    }

    async fn exchange(&self, token: &str) -> ApiResponse {
        let form = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("subject_token", token),
            ("tenant", "acme"),
        ];
        self.stage.tool().await.post("/oauth/token", &form).await
    }
}

async fn delegated_tokens_are_refused(keystone: &Keystone) {
    let project = keystone.create("project", json!({"name": "shop", "domain_id": "default"})).await;
    let role = format!("projects/{project}/users/alice/roles/service");
    keystone.call(Method::PUT, &role, json!({})).await;
    let scope = json!({"project": {"id": project}});
    let own = json!({"identity": keystone.password_of("alice"), "scope": scope});
    let own = keystone.token_for(own).await;
    keystone.exchange(&own).await.expect(200);

    let by_alice = async |path, kind: &str, fields: Value| {
        let made = keystone.call_with(&own, Method::POST, path, json!({kind: fields})).await;
        made.expect(201)[kind]["id"].clone()
    };
    let method = "application_credential";
    let robot = json!({"name": "robot", "secret": "robot-secret"});
    let id = by_alice("users/alice/application_credentials", method, robot).await;
    let robot = json!({"methods": [method], method: {"id": id, "secret": "robot-secret"}});
    let trust = json!({
        "trustor_user_id": keystone.ids["alice"], "trustee_user_id": keystone.ids["dave"],
        "impersonation": true, "project_id": project, "roles": [{"name": "service"}],
    });
    let scope =
        json!({"OS-TRUST:trust": {"id": by_alice("OS-TRUST/trusts", "trust", trust).await}});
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
async fn passwords_codes_and_tokens_sign_in_by_a_reader() {
    let keystone = Keystone::start().await;
    let stage = &keystone.stage;
    let alice = stage.sign_in_as("alice").await.id();
    assert_eq!(
        (&alice["email"], &alice["groups"]),
        (&json!("alice@example.com"), &json!(["finance", "hr"]))
    );
    assert_eq!(stage.sign_in_as("dave").await.id()["preferred_username"], "dave");
    for (name, password) in [("alice", "x"), ("carol", "carol-password"), ("erin", "erin-password")]
    {
        stage.try_password(name, password).await.1.expect(422, "not correct");
    }

    let app = Authenticator { key: "JBSWY3DPEHPK3PXP".repeat(2), recovery_codes: Vec::new() };
    let (pending, mut bob) = stage.try_password("bob", "bob-password").await;
    assert!(
        !format!("{}{:?}", bob.html, bob.headers).contains("gAAAA"),
        "the receipt is in the page"
    );
    bob.expect(200, "authenticator app")
        .submit(&[("code", "12345")])
        .await
        .expect(422, "not correct");
    let code = app.code_at(stage.server.hooks.clock.now().timestamp());
    bob.submit(&[("code", &code)]).await;
    assert_eq!(stage.finish(pending, &bob).await.id()["amr"], json!(["fed", "mfa"]));
    let (_, mut watcher) = stage.try_password("bob", "bob-password").await;
    for (guess, status) in [(code.as_str(), 422), ("1", 422), ("2", 422), ("3", 429)] {
        watcher.submit(&[("code", guess)]).await.expect(status, "");
    }
    let login = json!({"connection": "corp", "email": "bob", "password": "bob-password"});
    stage.direct_login(login.clone()).await.expect_error(401, "mfa_required");
    stage.direct_login(merge(login, json!({"otp": "123456"}))).await.expect_error(429, "throttled");

    let exchanged = keystone.exchange(&keystone.token_of("alice").await).await.expect(200);
    assert_eq!(jwt_part(text(&exchanged["access_token"]), 1)["sub"], alice["sub"]);
    assert_contains(text(&exchanged["issued_token_type"]), "token-type:access_token");
    for token in ["made up", "gAAAA", &keystone.token_of("erin").await] {
        keystone.exchange(token).await.expect_error(400, "invalid_request");
    }

    delegated_tokens_are_refused(&keystone).await;
    let theirs = json!({"name": "finance", "domain_id": keystone.ids["partners"]});
    let theirs = keystone.create("group", theirs).await;
    keystone.call(Method::PUT, &format!("groups/{theirs}/users/dave"), json!({})).await;
    let marked = format!("finance@{}", text(&keystone.ids["partners"]));
    assert_eq!(stage.sign_in_as("dave").await.id()["groups"], json!([marked]));

    for (name, cause) in [("svc-service", "answers 403"), ("dave", "no system role")] {
        stage.change(json!({"username": name, "password": format!("{name}-password")})).await;
        stage
            .try_password("alice", "alice-password")
            .await
            .1
            .expect(503, cause)
            .expect(503, "role reader");
    }
}

#[tokio::test]
#[ignore = "needs Keystone; run tests/full"]
async fn domains_and_subjects_are_as_set_and_a_refresh_checks_again() {
    let mut keystone = Keystone::start().await;
    let (stage, app) = (&keystone.stage, &keystone.stage.app);
    for domain in [&json!("partners"), &keystone.ids["partners"]] {
        stage.change(json!({"domain": domain})).await;
        stage.sign_in_as("erin").await;
    }
    stage.change(json!({"domain": "Default", "show_domain": true, "user_id_key": "name"})).await;
    let (pending, mut browser) = stage.begin().await;
    browser
        .submit(&[("username", "erin"), ("password", "erin-password"), ("domain", "partners")])
        .await;
    let erin = stage.finish(pending, &browser).await;
    let (alice, dave) = (stage.sign_in_as("alice").await, stage.sign_in_as("dave").await);
    text(&stage.last("user.federated_sign_in").await["subject"]).parse::<uuid::Uuid>().unwrap();

    keystone.process.stop(Signal::TERM).await;
    app.try_refresh(&alice).await.expect_error(503, "temporarily_unavailable");
    keystone.process = launch(stage, keystone.port).await;
    stage.server.advance_clock(TimeDelta::minutes(1));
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
    assert_eq!(stage.sign_in_as("dave").await.id()["sub"], dave.id()["sub"]);
    stage.change(json!({"user_id_key": "email"})).await;
    stage.try_password("dave", "dave-password").await.1.expect(503, "the user has none");
}
