//! A client of the JSON API, with shortcuts for the tenant workflows.

use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};

use super::*;

/// Calls the API under `/api/v1`. Routes are given without that prefix.
pub struct ApiClient {
    url: String,
    http: reqwest::Client,
    credentials: Credentials,
}

enum Credentials {
    /// A fixed bearer token, or no authentication at all.
    Token(Option<String>),
    /// An OAuth client. Its token is fetched again after a 401, because a test may advance the
    /// clock past the token's expiry.
    Client { id: String, secret: String, scope: String, token: std::sync::Mutex<String> },
}

/// An HTTP response. A body that is not JSON becomes a JSON string.
#[derive(Debug)]
pub struct ApiResponse {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
}

impl ApiResponse {
    /// Sends the request and reads the whole response.
    pub async fn fetch(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let text = response.text().await.unwrap();
        Self { status, headers, body: serde_json::from_str(&text).unwrap_or(Value::String(text)) }
    }

    /// Asserts the status, and returns the body.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        self.body
    }

    /// Asserts a problem document or an OAuth error with this status and code. Returns the body.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Value {
        let body = self.expect(status);
        assert_eq!(body.get("code").unwrap_or(&body["error"]), code, "{body}");
        body
    }

    /// Asserts a 422 response that names exactly these fields. Returns the body.
    #[track_caller]
    pub fn expect_invalid(self, fields: &[&str]) -> Value {
        assert_eq!(self.headers["content-type"], "application/problem+json");
        let body = self.expect_error(422, "invalid");
        assert_eq!(field_values(&body["errors"], "field"), fields, "{body}");
        body
    }
}

/// The body of a request that creates a tenant. The admin's email is derived from the name.
pub fn new_tenant(name: &str, tier: &str) -> Value {
    let domain: String = name.chars().filter(char::is_ascii_alphanumeric).take(30).collect();
    json!({"name": name, "tier": tier, "admin": {"email": format!("admin@x{domain}.test")}})
}

impl ApiClient {
    pub fn with_token(url: &str, token: Option<&str>) -> Self {
        Self {
            url: url.to_owned(),
            http: http(),
            credentials: Credentials::Token(token.map(str::to_owned)),
        }
    }

    /// Authenticates with the client credentials grant.
    pub fn for_client(url: &str, id: &str, secret: &str, scope: &str) -> Self {
        let id = id.to_owned();
        let secret = secret.to_owned();
        let scope = scope.to_owned();
        let credentials = Credentials::Client { id, secret, scope, token: Default::default() };
        Self { credentials, ..Self::with_token(url, None) }
    }

    /// Authenticates as the system admin's API client that bootstrap created.
    pub fn for_bootstrap_client(url: &str, report: &tenantry::bootstrap::Report) -> Self {
        let client = report.api_client.as_ref().unwrap();
        Self::for_client(url, client.client_id, &client.client_secret, "")
    }

    /// Builds a request that a test can add headers to, and then pass to [`Self::send`].
    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/api/v1{route}", self.url))
    }

    /// Adds this client's token to the request and sends it.
    pub async fn send(&self, request: RequestBuilder) -> ApiResponse {
        let (id, secret, scope, token) = match &self.credentials {
            Credentials::Token(None) => return ApiResponse::fetch(request).await,
            Credentials::Token(Some(token)) => {
                return ApiResponse::fetch(request.bearer_auth(token)).await;
            }
            Credentials::Client { id, secret, scope, token } => (id, secret, scope, token),
        };
        let cached_token = token.lock().unwrap().clone();
        let response =
            ApiResponse::fetch(request.try_clone().unwrap().bearer_auth(cached_token)).await;
        if response.status != 401 {
            return response;
        }
        let form = [("grant_type", "client_credentials"), ("scope", scope)];
        let token_request = self.http.post(format!("{}/oauth/token", self.url)).form(&form);
        let fresh =
            ApiResponse::fetch(token_request.basic_auth(id, Some(secret))).await.expect(200);
        *token.lock().unwrap() = text(&fresh["access_token"]).to_owned();
        ApiResponse::fetch(request.bearer_auth(text(&fresh["access_token"]))).await
    }

    /// Sends `body` as JSON. `Value::Null` means no body.
    pub async fn call(&self, method: Method, route: &str, body: Value) -> ApiResponse {
        let request = self.request(method, route);
        self.send(if body.is_null() { request } else { request.json(&body) }).await
    }

    pub async fn get(&self, route: &str) -> ApiResponse {
        self.call(Method::GET, route, Value::Null).await
    }

    /// Sends a GET, asserts status 200, and returns the body.
    pub async fn get_ok(&self, route: &str) -> Value {
        self.get(route).await.expect(200)
    }

    pub async fn post(&self, route: &str, body: Value) -> ApiResponse {
        self.call(Method::POST, route, body).await
    }

    /// Sends a POST without a body.
    pub async fn post_empty(&self, route: &str) -> ApiResponse {
        self.post(route, Value::Null).await
    }

    pub async fn patch(&self, route: &str, body: Value) -> ApiResponse {
        self.call(Method::PATCH, route, body).await
    }

    pub async fn delete(&self, route: &str) -> ApiResponse {
        self.call(Method::DELETE, route, Value::Null).await
    }

    /// Creates a tenant, and does not wait for its onboarding to end.
    pub async fn start_onboarding(&self, body: Value) -> Tenant {
        let admin = text(&body["admin"]["email"]).trim().to_lowercase();
        let tenant = self.post("/tenants", body).await.expect(202);
        Tenant { id: text(&tenant["id"]).to_owned(), slug: text(&tenant["slug"]).to_owned(), admin }
    }

    /// Creates a tenant, and waits for its onboarding to complete.
    pub async fn onboard(&self, name: &str, tier: &str) -> Tenant {
        let tenant = self.start_onboarding(new_tenant(name, tier)).await;
        self.wait_for_onboarding(&tenant, "completed").await;
        tenant
    }

    /// Creates a machine client for the tenant, and returns an access token for it.
    pub async fn machine_token(&self, tenant: &Tenant) -> String {
        let client =
            self.post(&tenant.route("/clients"), json!({"name": "Robot"})).await.expect(201);
        let token_request = self
            .http
            .post(format!("{}/oauth/token", self.url))
            .form(&[("grant_type", "client_credentials")]);
        let token_request = token_request
            .basic_auth(text(&client["client_id"]), Some(text(&client["client_secret"])));
        text(&ApiResponse::fetch(token_request).await.expect(200)["access_token"]).to_owned()
    }

    /// Starts a tier change, waits for `final_status`, and returns the workflow.
    pub async fn change_tier(&self, tenant: &Tenant, tier: &str, final_status: &str) -> Value {
        self.post(&tenant.route("/tier-change"), json!({"tier": tier})).await.expect(202);
        self.wait_for_status(&tenant.route("/tier-change"), final_status).await
    }

    /// Offboards with no retention period, waits for `final_status`, and returns the workflow.
    pub async fn offboard(&self, tenant: &Tenant, final_status: &str) -> Value {
        self.delete(&tenant.route("?retention=0s")).await.expect(202);
        self.wait_for_status(&tenant.route("/offboarding"), final_status).await
    }

    pub async fn wait_for_onboarding(&self, tenant: &Tenant, status: &str) -> Value {
        self.wait_for_status(&tenant.route("/onboarding"), status).await
    }

    /// Polls `route` until its `status` field has this value, and returns the body. Fails at once
    /// if the workflow ends with another status.
    pub async fn wait_for_status(&self, route: &str, status: &str) -> Value {
        eventually(&format!("{route} to be {status}"), async || {
            let body = self.get_ok(route).await;
            let has_ended = ["failed", "completed", "rolled_back"].contains(&text(&body["status"]));
            assert!(!has_ended || body["status"] == status, "wanted {status}: {body:#}");
            (body["status"] == status).then_some(body)
        })
        .await
    }

    /// The types of the tenant's events, oldest first.
    pub async fn event_types(&self, tenant: &Tenant) -> Vec<String> {
        let events = self.get_ok(&format!("/events?tenant_id={}&limit=1000", tenant.id)).await;
        field_values(&events, "type").into_iter().rev().map(str::to_owned).collect()
    }
}
