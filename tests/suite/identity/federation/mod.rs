//! Tests of signing in through a tenant's own identity provider, and of SCIM.
//!
//! A *connection* is a tenant's configuration of one provider.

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

const CONFIG: &str = include_str!("config.toml");

/// A server, an application, and the tenant Acme, whose connection the tests call `corp`.
struct SsoSetup {
    server: TestServer,
    app: RelyingParty,
    acme: Tenant,
}

impl SsoSetup {
    async fn new(tier: &str) -> Self {
        Self::start_on(Site::new().await.with_config(CONFIG), tier).await
    }

    async fn start_on(site: Site, tier: &str) -> Self {
        let server = TestServer::start_on(site).await;
        let acme = server.tenant_with_admin("Acme", tier).await;
        Self { app: server.relying_party().await, server, acme }
    }

    /// Like [`Self::new`], with `corp` connected to a fake OIDC provider.
    async fn with_provider(tier: &str) -> (Self, FakeProvider) {
        let sso = Self::new(tier).await;
        let provider = FakeProvider::start().await;
        sso.create_connection(provider.connection()).await;
        (sso, provider)
    }

    /// The base URL of Tenantry's endpoints for `corp`, such as its callback.
    fn connection_url(&self) -> String {
        format!("{}/sso/{}/corp", self.server.url, self.acme.id)
    }

    async fn create_connection(&self, connection: Value) -> Value {
        self.server.post(&self.acme.route("/connections"), connection).await.expect(201)
    }

    async fn update_connection(&self, changes: Value) -> Value {
        self.server.patch(&self.acme.route("/connections/corp"), changes).await.expect(200)
    }

    async fn set_policy(&self, policy: Value) -> ApiResponse {
        self.server.call(Method::PUT, &self.acme.route("/auth-policy"), policy).await
    }

    async fn verify_domain(&self, domain: &str) {
        let body = json!({"domain": domain, "verified": true});
        self.server.post(&self.acme.route("/domains"), body).await.expect(201);
    }

    /// Starts a sign-in through `corp` in a new browser, which follows the redirects until it
    /// reaches a page or the application.
    async fn begin(&self) -> (PendingSignIn, Browser) {
        let pending = self.app.begin(&[("tenant", "acme"), ("connection", "corp")]);
        let mut browser = Browser::new();
        browser.open(&pending.url).await;
        (pending, browser)
    }

    /// Like [`Self::begin`], for a test that only looks at the resulting page.
    async fn open_sso(&self) -> Browser {
        let (_, browser) = self.begin().await;
        browser
    }

    /// Asserts that the browser has returned to the application, and exchanges its code.
    async fn finish(&self, pending: PendingSignIn, browser: &Browser) -> Tokens {
        assert_eq!(browser.url.host_str(), Some("app.test"), "{}", browser.text());
        self.app.finish(pending, &browser.url).await
    }

    /// Signs in through a provider that shows no page, such as [`FakeProvider`].
    async fn sign_in(&self) -> Tokens {
        let (pending, browser) = self.begin().await;
        self.finish(pending, &browser).await
    }

    /// Submits a username and a password, for an LDAP or Keystone connection.
    async fn try_password(&self, name: &str, password: &str) -> (PendingSignIn, Browser) {
        let (pending, mut browser) = self.begin().await;
        browser.submit(&[("username", name), ("password", password)]).await;
        (pending, browser)
    }

    /// Like [`Self::try_password`], for a test that only looks at the resulting page.
    async fn submit_password(&self, name: &str, password: &str) -> Browser {
        let (_, browser) = self.try_password(name, password).await;
        browser
    }

    /// Signs in as an LDAP or Keystone user, whose password is `{name}-password`.
    async fn sign_in_as(&self, name: &str) -> Tokens {
        let (pending, browser) = self.try_password(name, &format!("{name}-password")).await;
        self.finish(pending, &browser).await
    }

    /// Opens the link with which an admin tests the connection, in a new browser.
    async fn open_test_sign_in(&self) -> Browser {
        let link =
            self.server.post_empty(&self.acme.route("/connections/corp/test")).await.expect(200);
        let mut browser = Browser::new();
        browser.open(text(&link["url"])).await;
        browser
    }

    /// The data of the newest event of this type.
    async fn last_event(&self, event: &str) -> Value {
        self.server.get_ok(&format!("/events?type={event}")).await["items"][0]["data"].take()
    }

    /// The client `tool`, which may use direct login and token exchange.
    async fn tool_client(&self) -> RelyingParty {
        RelyingParty::discover(&self.server.url, "tool", None).await
    }

    async fn direct_login(&self, extra: Value) -> ApiResponse {
        let body = merge(json!({"client_id": "tool", "tenant": "acme"}), extra);
        ApiResponse::fetch(http().post(format!("{}/auth/login", self.server.url)).json(&body)).await
    }
}
