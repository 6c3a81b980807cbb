//! Tenantry's API, as one of the operator's services calls it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;
use reqwest::{RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use crate::Error;
use crate::breaker::Breaker;

const FRESH: Duration = Duration::from_secs(30);
const MAX_ANSWERS: u64 = 20_000;
const RESOURCES: &str = "tenantry:resources";

/// What a tenant may use.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Entitlements {
    /// Its tier now.
    pub tier: String,
    /// The tier's, with the tenant's exceptions.
    pub features: BTreeSet<String>,
    /// What has no entry has no limit.
    pub limits: BTreeMap<String, u64>,
}

/// Something that was provisioned for a tenant.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Resource {
    /// It changes when the tenant moves to another placement.
    pub id: Uuid,
    /// As in the config.
    pub name: String,
    /// `pool`, `bridge` or `silo`.
    pub placement: String,
    /// What its provisioner reported, such as a `url`.
    pub outputs: Map<String, Value>,
}

/// A client of Tenantry's. Its clones share their cache.
#[derive(Clone)]
pub struct ControlPlane(Arc<Shared>);

struct Shared {
    url: String,
    client_id: String,
    client_secret: String,
    http: reqwest::Client,
    breaker: Breaker,
    /// By scope, so that a client needs only the scopes of the calls that it makes.
    tokens: Mutex<HashMap<&'static str, String>>,
    answers: Cache<String, (Instant, Arc<Value>)>,
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Resource>,
}

impl ControlPlane {
    /// The client needs the grant `client_credentials`.
    pub fn new(url: &str, client_id: &str, client_secret: &str) -> Result<Self, Error> {
        let http = crate::http()?;
        http.get(url).build()?;
        Ok(Self(Arc::new(Shared {
            url: url.trim_end_matches('/').to_owned(),
            client_id: client_id.to_owned(),
            client_secret: client_secret.to_owned(),
            http,
            breaker: Breaker::default(),
            tokens: Mutex::default(),
            answers: Cache::new(MAX_ANSWERS),
        })))
    }

    /// Needs the scope `tenantry:entitlements`.
    pub async fn entitlements(&self, tenant: Uuid) -> Result<Entitlements, Error> {
        self.read("tenantry:entitlements", format!("{tenant}/entitlements"), FRESH).await
    }

    /// The one with this name that the tenant uses now. Needs the scope `tenantry:resources`.
    pub async fn resource(&self, tenant: Uuid, name: &str) -> Result<Resource, Error> {
        self.resource_within(tenant, name, FRESH).await
    }

    /// The same, past the cache: for when what it named has stopped answering.
    pub async fn resource_anew(&self, tenant: Uuid, name: &str) -> Result<Resource, Error> {
        self.resource_within(tenant, name, Duration::ZERO).await
    }

    /// Needs the scope `tenantry:resources`. Each fetch is an event in the audit log.
    pub async fn secrets(&self, tenant: Uuid, name: &str) -> Result<Map<String, Value>, Error> {
        self.secrets_within(tenant, name, FRESH).await
    }

    pub(crate) async fn secrets_within(
        &self,
        tenant: Uuid,
        name: &str,
        age: Duration,
    ) -> Result<Map<String, Value>, Error> {
        self.read(RESOURCES, format!("{tenant}/resources/{name}/secrets"), age).await
    }

    async fn resource_within(
        &self,
        tenant: Uuid,
        name: &str,
        age: Duration,
    ) -> Result<Resource, Error> {
        let Page { items } =
            self.read(RESOURCES, format!("{tenant}/resources?limit=1000"), age).await?;
        let found = items.into_iter().find(|resource| resource.name == name);
        found.ok_or_else(|| Error::Setup(format!("the tenant {tenant} has no resource {name}")))
    }

    pub(crate) async fn is_active(&self, token: &str) -> Result<bool, Error> {
        let asking =
            async { answer(self.post("/oauth/introspect", ("token", token)).send().await?).await };
        Ok(self.0.breaker.call(asking).await?["active"] == true)
    }

    fn post(&self, route: &str, (name, value): (&str, &str)) -> RequestBuilder {
        let Shared { url, client_id, client_secret, http, .. } = &*self.0;
        let own = [("client_id", client_id.as_str()), ("client_secret", client_secret)];
        http.post(format!("{url}{route}")).form(&[
            own[0],
            own[1],
            ("grant_type", "client_credentials"),
            (name, value),
        ])
    }

    async fn read<T: DeserializeOwned>(
        &self,
        scope: &'static str,
        path: String,
        age: Duration,
    ) -> Result<T, Error> {
        let json = match self.0.answers.get(&path).await {
            Some((at, json)) if at.elapsed() < age => json,
            known => {
                let asked_at = Instant::now();
                match (self.0.breaker.call(self.fetch(scope, &path)).await, known) {
                    (Ok(json), _) => {
                        let json = Arc::new(json);
                        self.0.answers.insert(path, (asked_at, json.clone())).await;
                        json
                    }
                    (Err(Error::Unavailable(_)), Some((_, json))) => json,
                    (Err(error), _) => return Err(error),
                }
            }
        };
        T::deserialize(&*json)
            .map_err(|error| Error::Setup(format!("Tenantry's answer is unreadable: {error}")))
    }

    async fn fetch(&self, scope: &'static str, path: &str) -> Result<Value, Error> {
        let get = |token: &str| {
            self.0
                .http
                .get(format!("{}/api/v1/tenants/{path}", self.0.url))
                .bearer_auth(token)
                .send()
        };
        let known = self.0.tokens.lock().await.get(scope).cloned();
        if let Some(token) = known {
            let response = get(&token).await?;
            if response.status() != StatusCode::UNAUTHORIZED {
                return answer(response).await;
            }
        }
        let issued = answer(self.post("/oauth/token", ("scope", scope)).send().await?).await?;
        let token = issued["access_token"].as_str().unwrap_or_default();
        self.0.tokens.lock().await.insert(scope, token.to_owned());
        answer(get(token).await?).await
    }
}

async fn answer(response: reqwest::Response) -> Result<Value, Error> {
    match response.status() {
        status if status.is_success() => Ok(response.json().await?),
        status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
            Err(Error::Unavailable(format!("Tenantry answers {status}")))
        }
        status => {
            Err(Error::Setup(format!("Tenantry answers {status}: {}", response.text().await?)))
        }
    }
}
