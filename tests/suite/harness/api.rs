//! A caller of the JSON API.

use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};

use super::*;

pub struct ApiClient {
    url: String,
    http: reqwest::Client,
    login: Login,
}

enum Login {
    Token(Option<String>),
    /// Its token is fetched again whenever the test's clock has passed its expiry.
    Client {
        id: String,
        secret: String,
        scope: String,
        token: std::sync::Mutex<String>,
    },
}

#[derive(Debug)]
pub struct ApiResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
}

impl ApiResponse {
    pub async fn fetch(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.unwrap();
        Self { status, headers, body: serde_json::from_str(&text).unwrap_or(Value::String(text)) }
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }

    /// Checks for a problem document, or an OAuth error, with this status and code.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Value {
        let body = self.expect(status);
        assert_eq!(body.get("code").unwrap_or(&body["error"]), code, "{body}");
        body
    }

    /// Checks for a 422 that names exactly these fields.
    #[track_caller]
    pub fn expect_invalid(self, fields: &[&str]) -> Value {
        assert_eq!(self.headers["content-type"], "application/problem+json");
        let body = self.expect_error(422, "invalid");
        assert_eq!(field_values(&body["errors"], "field"), fields, "{body}");
        body
    }
}

pub fn new_tenant(name: &str, tier: &str) -> Value {
    let domain: String = name.chars().filter(char::is_ascii_alphanumeric).take(30).collect();
    json!({"name": name, "tier": tier, "admin": {"email": format!("admin@x{domain}.test")}})
}

impl ApiClient {
    pub fn with_token(url: &str, token: Option<&str>) -> Self {
        Self { url: url.to_owned(), http: http(), login: Login::Token(token.map(str::to_owned)) }
    }

    pub fn for_client(url: &str, id: &str, secret: &str, scope: &str) -> Self {
        let (id, secret, scope) = (id.to_owned(), secret.to_owned(), scope.to_owned());
        let login = Login::Client { id, secret, scope, token: Default::default() };
        Self { login, ..Self::with_token(url, None) }
    }

    pub fn for_bootstrap_client(url: &str, report: &tenantry::bootstrap::Report) -> Self {
        let client = report.api_client.as_ref().unwrap();
        Self::for_client(url, client.client_id, &client.client_secret, "")
    }

    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/api/v1{route}", self.url))
    }

    pub async fn send(&self, request: RequestBuilder) -> ApiResponse {
        let (id, secret, scope, token) = match &self.login {
            Login::Token(None) => return ApiResponse::fetch(request).await,
            Login::Token(Some(token)) => {
                return ApiResponse::fetch(request.bearer_auth(token)).await;
            }
            Login::Client { id, secret, scope, token } => (id, secret, scope, token),
        };
        let known = token.lock().unwrap().clone();
        let reply = ApiResponse::fetch(request.try_clone().unwrap().bearer_auth(known)).await;
        if reply.status != 401 {
            return reply;
        }
        let form = [("grant_type", "client_credentials"), ("scope", scope)];
        let asking = self.http.post(format!("{}/oauth/token", self.url)).form(&form);
        let fresh = ApiResponse::fetch(asking.basic_auth(id, Some(secret))).await.expect(200);
        *token.lock().unwrap() = text(&fresh["access_token"]).to_owned();
        ApiResponse::fetch(request.bearer_auth(text(&fresh["access_token"]))).await
    }

    pub async fn call(&self, method: Method, route: &str, body: Value) -> ApiResponse {
        let request = self.request(method, route);
        self.send(if body.is_null() { request } else { request.json(&body) }).await
    }

    pub async fn get(&self, route: &str) -> ApiResponse {
        self.call(Method::GET, route, Value::Null).await
    }

    /// The body of a GET that must succeed.
    pub async fn get_ok(&self, route: &str) -> Value {
        self.get(route).await.expect(200)
    }

    pub async fn post(&self, route: &str, body: Value) -> ApiResponse {
        self.call(Method::POST, route, body).await
    }

    /// A POST without a body.
    pub async fn post_empty(&self, route: &str) -> ApiResponse {
        self.post(route, Value::Null).await
    }

    pub async fn patch(&self, route: &str, body: Value) -> ApiResponse {
        self.call(Method::PATCH, route, body).await
    }

    pub async fn delete(&self, route: &str) -> ApiResponse {
        self.call(Method::DELETE, route, Value::Null).await
    }

    /// Starts an onboarding without waiting for it.
    pub async fn start_onboarding(&self, body: Value) -> Tenant {
        let admin = text(&body["admin"]["email"]).trim().to_lowercase();
        let tenant = self.post("/tenants", body).await.expect(202);
        Tenant { id: text(&tenant["id"]).to_owned(), slug: text(&tenant["slug"]).to_owned(), admin }
    }

    pub async fn onboard(&self, name: &str, tier: &str) -> Tenant {
        let tenant = self.start_onboarding(new_tenant(name, tier)).await;
        self.wait_for_onboarding(&tenant, "completed").await;
        tenant
    }

    /// A token of a new machine client of the tenant.
    pub async fn machine_token(&self, tenant: &Tenant) -> String {
        let client =
            self.post(&tenant.route("/clients"), json!({"name": "Robot"})).await.expect(201);
        let asking = self
            .http
            .post(format!("{}/oauth/token", self.url))
            .form(&[("grant_type", "client_credentials")]);
        let asking =
            asking.basic_auth(text(&client["client_id"]), Some(text(&client["client_secret"])));
        text(&ApiResponse::fetch(asking).await.expect(200)["access_token"]).to_owned()
    }

    pub async fn change_tier(&self, tenant: &Tenant, tier: &str, ending: &str) -> Value {
        self.post(&tenant.route("/tier-change"), json!({"tier": tier})).await.expect(202);
        self.wait_for_status(&tenant.route("/tier-change"), ending).await
    }

    /// Without a retention.
    pub async fn offboard(&self, tenant: &Tenant, ending: &str) -> Value {
        self.delete(&tenant.route("?retention=0s")).await.expect(202);
        self.wait_for_status(&tenant.route("/offboarding"), ending).await
    }

    pub async fn wait_for_onboarding(&self, tenant: &Tenant, status: &str) -> Value {
        self.wait_for_status(&tenant.route("/onboarding"), status).await
    }

    /// Waits until what `route` shows has `status`. It fails at once if that has become hopeless.
    pub async fn wait_for_status(&self, route: &str, status: &str) -> Value {
        eventually(&format!("{route} to be {status}"), async || {
            let found = self.get_ok(route).await;
            let is_over = ["failed", "completed", "rolled_back"].contains(&text(&found["status"]));
            assert!(!is_over || found["status"] == status, "wanted {status}: {found:#}");
            (found["status"] == status).then_some(found)
        })
        .await
    }

    /// The types of the tenant's events, oldest first.
    pub async fn event_types(&self, tenant: &Tenant) -> Vec<String> {
        let events = self.get_ok(&format!("/events?tenant_id={}&limit=1000", tenant.id)).await;
        field_values(&events, "type").into_iter().rev().map(str::to_owned).collect()
    }
}
