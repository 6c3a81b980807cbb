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

use crate::harness::relying_party::{Pending, Tokens};
use crate::harness::*;
use provider::Provider;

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

/// A plane, its application, and a tenant whose connection is called `corp`.
struct Stage {
    plane: Plane,
    app: RelyingParty,
    acme: Tenant,
}

impl Stage {
    async fn new(tier: &str) -> Self {
        Self::on(Site::new().await.with(CONFIG), tier).await
    }

    async fn on(site: Site, tier: &str) -> Self {
        let plane = Plane::on(site).await;
        let acme = plane.tenant_with_admin("Acme", tier).await;
        Self { app: plane.application().await, plane, acme }
    }

    async fn with_provider(tier: &str) -> (Self, Provider) {
        let (stage, provider) = (Self::new(tier).await, Provider::start().await);
        stage.connect(provider.connection()).await;
        (stage, provider)
    }

    /// The connection's URL on our side.
    fn base(&self) -> String {
        format!("{}/sso/{}/corp", self.plane.url, self.acme.id)
    }

    async fn connect(&self, connection: Value) -> Value {
        self.plane.post(&self.acme.at("/connections"), connection).await.expect(201)
    }

    async fn change(&self, changes: Value) -> Value {
        self.plane.patch(&self.acme.at("/connections/corp"), changes).await.expect(200)
    }

    async fn set_policy(&self, policy: Value) -> Reply {
        self.plane.call(Method::PUT, &self.acme.at("/auth-policy"), policy).await
    }

    async fn verify_domain(&self, domain: &str) {
        let body = json!({"domain": domain, "verified": true});
        self.plane.post(&self.acme.at("/domains"), body).await.expect(201);
    }

    /// A new browser, as far as the request for `corp` takes it.
    async fn begin(&self) -> (Pending, Visitor) {
        let pending = self.app.begin(&[("tenant", "acme"), ("connection", "corp")]);
        let mut visitor = Visitor::new();
        visitor.open(&pending.url).await;
        (pending, visitor)
    }

    async fn finish(&self, pending: Pending, visitor: &Visitor) -> Tokens {
        assert_eq!(visitor.url.host_str(), Some("app.test"), "{}", visitor.text());
        self.app.finish(pending, &visitor.url).await
    }

    /// Through a provider that asks nothing.
    async fn sign_in(&self) -> Tokens {
        let (pending, visitor) = self.begin().await;
        self.finish(pending, &visitor).await
    }

    async fn try_password(&self, name: &str, password: &str) -> (Pending, Visitor) {
        let (pending, mut visitor) = self.begin().await;
        visitor.submit(&[("username", name), ("password", password)]).await;
        (pending, visitor)
    }

    async fn sign_in_as(&self, name: &str) -> Tokens {
        let (pending, visitor) = self.try_password(name, &format!("{name}-password")).await;
        self.finish(pending, &visitor).await
    }

    /// A new browser that has opened a link for a test sign-in.
    async fn begin_test(&self) -> Visitor {
        let link = self.plane.act(&self.acme.at("/connections/corp/test")).await.expect(200);
        let mut visitor = Visitor::new();
        visitor.open(text(&link["url"])).await;
        visitor
    }

    /// The data of the newest event of this type.
    async fn last(&self, event: &str) -> Value {
        self.plane.read(&format!("/events?type={event}")).await["items"][0]["data"].take()
    }

    async fn tool(&self) -> RelyingParty {
        RelyingParty::discover(&self.plane.url, "tool", None).await
    }

    async fn direct_login(&self, more: Value) -> Reply {
        let body = with(json!({"client_id": "tool", "tenant": "acme"}), more);
        Reply::of(http().post(format!("{}/auth/login", self.plane.url)).json(&body)).await
    }
}
