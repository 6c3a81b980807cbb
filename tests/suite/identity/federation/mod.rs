//! Signing in through a tenant's own identity provider.

mod accounts;
mod active_directory;
mod browser;
mod connections;
mod guard;
mod keystone;
mod ldap;
mod mapping;
mod oidc;
pub mod provider;
mod routing;
mod saml;
mod scim;

use reqwest::Method;

use crate::harness::relying_party::{PendingSignIn, Tokens};
use crate::harness::*;
use provider::FakeProvider;

const CONFIG: &str = r#"
[network]
allow_private = ["127.0.0.1", "::1"]

[tiers.pooled]
auth = { sso = true }

[tiers.own]
directory = "dedicated"
auth = { sso = true }
limits = { users = 3 }

[clients.tool]
grant_types = ["direct_login", "token_exchange", "refresh_token"]

[claims.floor]
type = "number"
from = "user"
"#;

/// A server, its application, and a tenant whose connection is called `corp`.
struct Stage {
    server: TestServer,
    app: RelyingParty,
    acme: Tenant,
}

impl Stage {
    async fn new(tier: &str) -> Self {
        Self::on(Site::new().await.with_config(CONFIG), tier).await
    }

    async fn on(site: Site, tier: &str) -> Self {
        let server = TestServer::start_on(site).await;
        let acme = server.tenant_with_admin("Acme", tier).await;
        Self { app: server.relying_party().await, server, acme }
    }

    async fn with_provider(tier: &str) -> (Self, FakeProvider) {
        let (stage, provider) = (Self::new(tier).await, FakeProvider::start().await);
        stage.connect(provider.connection()).await;
        (stage, provider)
    }

    /// The connection's URL on our side.
    fn base(&self) -> String {
        format!("{}/sso/{}/corp", self.server.url, self.acme.id)
    }

    async fn connect(&self, connection: Value) -> Value {
        self.server.post(&self.acme.route("/connections"), connection).await.expect(201)
    }

    async fn change(&self, changes: Value) -> Value {
        self.server.patch(&self.acme.route("/connections/corp"), changes).await.expect(200)
    }

    async fn set_policy(&self, policy: Value) -> ApiResponse {
        self.server.call(Method::PUT, &self.acme.route("/auth-policy"), policy).await
    }

    async fn verify_domain(&self, domain: &str) {
        let body = json!({"domain": domain, "verified": true});
        self.server.post(&self.acme.route("/domains"), body).await.expect(201);
    }

    /// A new browser, as far as the request for `corp` takes it.
    async fn begin(&self) -> (PendingSignIn, Browser) {
        let pending = self.app.begin(&[("tenant", "acme"), ("connection", "corp")]);
        let mut browser = Browser::new();
        browser.open(&pending.url).await;
        (pending, browser)
    }

    async fn finish(&self, pending: PendingSignIn, browser: &Browser) -> Tokens {
        assert_eq!(browser.url.host_str(), Some("app.test"), "{}", browser.text());
        self.app.finish(pending, &browser.url).await
    }

    /// Through a provider that asks nothing.
    async fn sign_in(&self) -> Tokens {
        let (pending, browser) = self.begin().await;
        self.finish(pending, &browser).await
    }

    async fn try_password(&self, name: &str, password: &str) -> (PendingSignIn, Browser) {
        let (pending, mut browser) = self.begin().await;
        browser.submit(&[("username", name), ("password", password)]).await;
        (pending, browser)
    }

    async fn sign_in_as(&self, name: &str) -> Tokens {
        let (pending, browser) = self.try_password(name, &format!("{name}-password")).await;
        self.finish(pending, &browser).await
    }

    /// A new browser that has opened a link for a test sign-in.
    async fn begin_test(&self) -> Browser {
        let link =
            self.server.post_empty(&self.acme.route("/connections/corp/test")).await.expect(200);
        let mut browser = Browser::new();
        browser.open(text(&link["url"])).await;
        browser
    }

    /// The data of the newest event of this type.
    async fn last(&self, event: &str) -> Value {
        self.server.get_ok(&format!("/events?type={event}")).await["items"][0]["data"].take()
    }

    async fn tool(&self) -> RelyingParty {
        RelyingParty::discover(&self.server.url, "tool", None).await
    }

    async fn direct_login(&self, more: Value) -> ApiResponse {
        let body = merge(json!({"client_id": "tool", "tenant": "acme"}), more);
        ApiResponse::fetch(http().post(format!("{}/auth/login", self.server.url)).json(&body)).await
    }
}
