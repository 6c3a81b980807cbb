//! A client for the parts of Tenantry's API that services use, with a cache.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;
use reqwest::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use crate::Error;
use crate::breaker::Breaker;

const CACHE_LIFETIME: Duration = Duration::from_secs(30);
const MAX_CACHED_RESPONSES: u64 = 20_000;
const ENTITLEMENTS_SCOPE: &str = "tenantry:entitlements";
const RESOURCES_SCOPE: &str = "tenantry:resources";

/// The features and limits that apply to a tenant.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Entitlements {
    /// The tenant's current tier.
    pub tier: String,
    /// The tier's features, with the tenant's overrides applied.
    pub features: BTreeSet<String>,
    /// Limits by name. Anything that is not listed is unlimited.
    pub limits: BTreeMap<String, u64>,
}

/// Something that was provisioned for a tenant, such as a database.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Resource {
    /// The resource's id. It changes when the tenant moves to another placement.
    pub id: Uuid,
    /// The resource's name in Tenantry's config.
    pub name: String,
    /// `pool` (shared with other tenants), `bridge` (the tenant's own schema) or `silo` (the
    /// tenant's own instance).
    pub placement: String,
    /// The values that its provisioner reported, such as a `url`.
    pub outputs: Map<String, Value>,
}

/// A client for Tenantry's API.
///
/// Responses are cached for 30 seconds, and for longer while Tenantry cannot be reached. All clones
/// share one cache.
#[derive(Clone)]
pub struct ControlPlane(Arc<Shared>);

struct Shared {
    url: String,
    client_id: String,
    client_secret: String,
    http: reqwest::Client,
    breaker: Breaker,
    /// One access token for each scope, so that the OAuth client needs only the scopes of the
    /// calls that the service really makes.
    tokens: Mutex<HashMap<&'static str, String>>,
    /// Responses by path.
    responses: Cache<String, CachedResponse>,
}

#[derive(Clone)]
struct CachedResponse {
    requested_at: Instant,
    body: Arc<Value>,
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Resource>,
}

impl ControlPlane {
    /// `url` is where the service reaches Tenantry. The OAuth client must have the grant type
    /// `client_credentials`.
    pub fn new(url: &str, client_id: &str, client_secret: &str) -> Result<Self, Error> {
        let http = crate::http_client()?;
        // Building a request reports an invalid URL now, and not at the first call.
        http.get(url).build()?;
        Ok(Self(Arc::new(Shared {
            url: url.trim_end_matches('/').to_owned(),
            client_id: client_id.to_owned(),
            client_secret: client_secret.to_owned(),
            http,
            breaker: Breaker::default(),
            tokens: Mutex::default(),
            responses: Cache::new(MAX_CACHED_RESPONSES),
        })))
    }

    /// Reads the tenant's entitlements. Needs the scope `tenantry:entitlements`.
    pub async fn entitlements(&self, tenant: Uuid) -> Result<Entitlements, Error> {
        self.get(ENTITLEMENTS_SCOPE, format!("{tenant}/entitlements"), CACHE_LIFETIME).await
    }

    /// Reads the tenant's current resource with this name. Needs the scope `tenantry:resources`.
    pub async fn resource(&self, tenant: Uuid, name: &str) -> Result<Resource, Error> {
        self.cached_resource(tenant, name, CACHE_LIFETIME).await
    }

    /// Like [`Self::resource`], but asks Tenantry even if a response is cached. Use it when the
    /// cached resource has stopped responding, because the tenant may have moved.
    pub async fn resource_anew(&self, tenant: Uuid, name: &str) -> Result<Resource, Error> {
        self.cached_resource(tenant, name, Duration::ZERO).await
    }

    /// Reads the secrets of the tenant's resource with this name. Needs the scope
    /// `tenantry:resources`. Tenantry records each request for secrets in its audit log.
    pub async fn secrets(&self, tenant: Uuid, name: &str) -> Result<Map<String, Value>, Error> {
        self.cached_secrets(tenant, name, CACHE_LIFETIME).await
    }

    pub(crate) async fn cached_secrets(
        &self,
        tenant: Uuid,
        name: &str,
        max_age: Duration,
    ) -> Result<Map<String, Value>, Error> {
        self.get(RESOURCES_SCOPE, format!("{tenant}/resources/{name}/secrets"), max_age).await
    }

    async fn cached_resource(
        &self,
        tenant: Uuid,
        name: &str,
        max_age: Duration,
    ) -> Result<Resource, Error> {
        let Page { items } =
            self.get(RESOURCES_SCOPE, format!("{tenant}/resources?limit=1000"), max_age).await?;
        let found = items.into_iter().find(|resource| resource.name == name);
        found.ok_or_else(|| Error::Setup(format!("the tenant {tenant} has no resource {name}")))
    }

    /// Asks Tenantry whether an access token is still active (RFC 7662).
    pub(crate) async fn is_active(&self, token: &str) -> Result<bool, Error> {
        let introspection = self.post_oauth("/oauth/introspect", ("token", token));
        Ok(self.0.breaker.call(introspection).await?["active"] == true)
    }

    /// Posts one parameter to an OAuth endpoint, together with the client's credentials.
    async fn post_oauth(&self, route: &str, parameter: (&str, &str)) -> Result<Value, Error> {
        let Shared { url, client_id, client_secret, http, .. } = &*self.0;
        let form = [
            ("client_id", client_id.as_str()),
            ("client_secret", client_secret.as_str()),
            ("grant_type", "client_credentials"),
            parameter,
        ];
        read_json(http.post(format!("{url}{route}")).form(&form).send().await?).await
    }

    /// Reads `/api/v1/tenants/{path}`, from the cache if it has a response newer than `max_age`.
    async fn get<T: DeserializeOwned>(
        &self,
        scope: &'static str,
        path: String,
        max_age: Duration,
    ) -> Result<T, Error> {
        let body = match self.0.responses.get(&path).await {
            Some(cached) if cached.requested_at.elapsed() < max_age => cached.body,
            stale => self.refresh(scope, path, stale).await?,
        };
        T::deserialize(&*body)
            .map_err(|error| Error::Setup(format!("Tenantry's answer is unreadable: {error}")))
    }

    /// Fetches a response and caches it. If Tenantry cannot be reached, `stale` is used instead.
    async fn refresh(
        &self,
        scope: &'static str,
        path: String,
        stale: Option<CachedResponse>,
    ) -> Result<Arc<Value>, Error> {
        let requested_at = Instant::now();
        let fetched = self.0.breaker.call(self.fetch(scope, &path)).await;
        if let Err(Error::Unavailable(_)) = fetched
            && let Some(stale) = stale
        {
            return Ok(stale.body);
        }
        let body = Arc::new(fetched?);
        self.0.responses.insert(path, CachedResponse { requested_at, body: body.clone() }).await;
        Ok(body)
    }

    /// Calls the API with the scope's cached token. If there is none, or Tenantry rejects it, this
    /// gets a new token first.
    async fn fetch(&self, scope: &'static str, path: &str) -> Result<Value, Error> {
        let url = format!("{}/api/v1/tenants/{path}", self.0.url);
        let get_with = |token: &str| self.0.http.get(&url).bearer_auth(token).send();

        let cached_token = self.0.tokens.lock().await.get(scope).cloned();
        if let Some(token) = cached_token {
            let response = get_with(&token).await?;
            if response.status() != StatusCode::UNAUTHORIZED {
                return read_json(response).await;
            }
        }

        let issued = self.post_oauth("/oauth/token", ("scope", scope)).await?;
        let token = issued["access_token"].as_str().unwrap_or_default();
        self.0.tokens.lock().await.insert(scope, token.to_owned());
        read_json(get_with(token).await?).await
    }
}

/// Reads a successful response. 5xx and 429 are temporary errors, and any other status means that
/// something is misconfigured.
async fn read_json(response: reqwest::Response) -> Result<Value, Error> {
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
