//! A request to Stripe in a form that can be stored, and later sent again byte for byte.

use foundation::DateTime;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use stripe_client_core::{StripeMethod, StripeRequest, VERSION};
use uuid::Uuid;

#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    method: String,
    /// The path below `/v1`, with the query string.
    path: String,
    body: Option<String>,
    /// The API version that the request was built for. A stored request keeps its version when
    /// Tenantry is upgraded.
    version: String,
    #[serde(rename = "key")]
    idempotency_key: Uuid,
}

impl Request {
    fn new(method: Method, path: String, body: Option<String>) -> Self {
        Self {
            method: method.to_string(),
            path,
            body,
            version: VERSION.as_str().to_owned(),
            idempotency_key: Uuid::new_v4(),
        }
    }

    /// A GET request, for the few endpoints that our Stripe crates have no builder for.
    pub fn get(path: &str) -> Self {
        Self::new(Method::GET, path.to_owned(), None)
    }

    /// A POST request without parameters, for an endpoint that has no builder.
    pub fn post(path: &str) -> Self {
        Self::new(Method::POST, path.to_owned(), None)
    }

    /// Encodes a request from one of `async-stripe`'s builders.
    ///
    /// A retry must reuse the result. Encoding the builder again could put the metadata in another
    /// order, and Stripe rejects an idempotency key that comes with different parameters.
    pub fn from_builder(builder: &impl StripeRequest) -> Self {
        let built = builder.build();
        let method = match built.method {
            StripeMethod::Get => Method::GET,
            StripeMethod::Post => Method::POST,
            StripeMethod::Delete => Method::DELETE,
        };
        let path = match built.query.filter(|query| !query.is_empty()) {
            Some(query) => format!("{}?{query}", built.path),
            None => built.path,
        };
        Self::new(method, path, built.body)
    }

    pub(super) fn prepare(&self, http: &reqwest::Client, base: &str) -> reqwest::RequestBuilder {
        let method: Method = self.method.parse().unwrap_or_default();
        let mut request = http.request(method.clone(), format!("{base}{}", self.path));
        if method == Method::POST {
            request = request.header("idempotency-key", self.idempotency_key.to_string());
        }
        if let Some(body) = &self.body {
            request = request
                .header("content-type", "application/x-www-form-urlencoded")
                .body(body.clone());
        }
        request.header("stripe-version", &self.version)
    }
}

/// A request that creates an object at Stripe, and whose outcome is not known yet. It is stored
/// before it is first sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct PendingRequest {
    #[serde(rename = "subject")]
    pub creates: NewObject,
    pub request: Request,
    #[serde(rename = "made_at")]
    pub created_at: DateTime,
    /// When the idempotency key stopped being useful: from then on, a retry would only get an
    /// error that says nothing about the first attempt.
    #[serde(rename = "spent_at")]
    pub key_unusable_since: Option<DateTime>,
}

/// What a [`PendingRequest`] creates, with what is needed to look for it at Stripe.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NewObject {
    Customer { email: String },
    Subscription,
}

impl PendingRequest {
    pub fn new(creates: NewObject, builder: &impl StripeRequest, now: DateTime) -> Self {
        let request = Request::from_builder(builder);
        Self { creates, request, created_at: now, key_unusable_since: None }
    }
}
