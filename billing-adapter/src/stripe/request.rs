//! A request in a form that can be stored, and sent again to the letter.

use foundation::DateTime;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use stripe_client_core::{StripeMethod, StripeRequest, VERSION};
use uuid::Uuid;

#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    method: String,
    /// With its query.
    path: String,
    body: Option<String>,
    /// The builders' API version when it was made.
    version: String,
    key: Uuid,
}

impl Request {
    /// A GET, for the few objects that no crate of ours has a type for.
    pub fn read(path: &str) -> Self {
        let (method, version) = (Method::GET.to_string(), VERSION.as_str().to_owned());
        Self { method, path: path.to_owned(), body: None, version, key: Uuid::new_v4() }
    }

    /// A POST without parameters, likewise.
    pub fn act(path: &str) -> Self {
        Self { method: Method::POST.to_string(), ..Self::read(path) }
    }

    /// Builds it once: a second build could order its metadata differently.
    pub fn of(request: &impl StripeRequest) -> Self {
        let built = request.build();
        let method = match built.method {
            StripeMethod::Get => Method::GET,
            StripeMethod::Post => Method::POST,
            StripeMethod::Delete => Method::DELETE,
        };
        let query = built.query.filter(|query| !query.is_empty()).map(|query| format!("?{query}"));
        Self {
            method: method.to_string(),
            path: built.path + &query.unwrap_or_default(),
            body: built.body,
            version: VERSION.as_str().to_owned(),
            key: Uuid::new_v4(),
        }
    }

    pub(super) fn prepare(&self, http: &reqwest::Client, base: &str) -> reqwest::RequestBuilder {
        let method: Method = self.method.parse().unwrap_or_default();
        let mut request = http.request(method.clone(), format!("{base}{}", self.path));
        if method == Method::POST {
            request = request.header("idempotency-key", self.key.to_string());
        }
        if let Some(body) = &self.body {
            request = request
                .header("content-type", "application/x-www-form-urlencoded")
                .body(body.clone());
        }
        request.header("stripe-version", &self.version)
    }
}

/// A creating request that may have been sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Frozen {
    pub subject: Subject,
    pub request: Request,
    pub made_at: DateTime,
    /// Since when its key is of no more use, because Stripe would answer it with a stored error.
    pub spent_at: Option<DateTime>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Customer { email: String },
    Subscription,
}

impl Frozen {
    pub fn new(subject: Subject, request: &impl StripeRequest, now: DateTime) -> Self {
        Self { subject, request: Request::of(request), made_at: now, spent_at: None }
    }
}
