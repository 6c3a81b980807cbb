//! Requests that leave for addresses given over the API, with limits on place, time and size.

mod guarded_client;
mod guard;

use std::sync::{Arc, OnceLock};

use reqwest::{Certificate, Client, Method, RequestBuilder, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

pub use guarded_client::{Answer, Fence, Unreached, certificates};
use guard::{Guard, Reach};

use crate::config::IpRange;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkConfig {
    /// Private ranges that [tenants' connections](sso/README.md#addresses) may reach, and
    /// link-local ones that webhooks may
    pub allow_private: Vec<IpRange>,
    /// Address and port of the resolver that verifies domains; by default the system's
    pub dns_server: Option<std::net::SocketAddr>,
}

#[derive(Clone)]
pub struct Egress {
    operator: Exit,
    /// For every address that a tenant gives.
    pub fence: Fence,
}

/// An HTTP client behind a guard. It follows no redirect and uses no proxy.
#[derive(Clone)]
struct Exit {
    guard: Guard,
    /// Made at first use, since it reads the system's certificates.
    client: Arc<OnceLock<reqwest::Result<Client>>>,
    /// In place of the system's.
    roots: Option<Vec<Certificate>>,
}

impl Exit {
    fn new(allowed: Arc<[IpRange]>, reach: Reach, roots: Option<Vec<Certificate>>) -> Self {
        Self { guard: Guard { allowed, reach }, client: Arc::default(), roots }
    }

    fn client(&self) -> Result<&Client, String> {
        let builder = || {
            (Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy())
                .user_agent(concat!("Tenantry/", env!("CARGO_PKG_VERSION")))
                .dns_resolver(self.guard.clone())
        };
        let build = || match self.roots.clone() {
            Some(roots) => builder().tls_certs_only(roots).build(),
            // Plain HTTP must work on a machine that has no CA certificates.
            None => builder().build().or_else(|_| builder().tls_certs_only([]).build()),
        };
        self.client.get_or_init(build).as_ref().map_err(ToString::to_string)
    }
}

impl Egress {
    pub fn new(config: &NetworkConfig) -> Self {
        let allowed: Arc<[IpRange]> = config.allow_private.as_slice().into();
        Self {
            fence: Fence::new(&allowed),
            operator: Exit::new(allowed, Reach::NotLinkLocal, None),
        }
    }

    /// What can be checked of the operator's URL without a look-up.
    pub fn check(&self, url: &str) -> Result<Url, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("must be an http or https URL")?;
        self.operator.guard.check_host(&url).map_err(|refused| refused.to_string())?;
        Ok(url)
    }

    /// A request to the operator's URL.
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, String> {
        let url = self.check(url).map_err(|why| format!("the address {why}"))?;
        Ok(self.operator.client()?.request(method, url))
    }
}

/// Why a request got no answer, without its URL, which may hold a secret.
pub fn explain(error: reqwest::Error) -> String {
    Unreached::from(error).to_string()
}

/// The body, up to one byte more than `limit`.
pub async fn read(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(explain)? {
        body.extend_from_slice(&chunk);
        if body.len() > limit {
            body.truncate(limit + 1);
            break;
        }
    }
    Ok(body)
}

/// For a service that the operator has named. Plain HTTP goes through no proxy, which would see
/// its secrets, and works on a machine without CA certificates.
pub fn client_for(url: &str) -> reqwest::ClientBuilder {
    let http = Client::builder().redirect(reqwest::redirect::Policy::none());
    if url.starts_with("https:") { http } else { http.no_proxy().tls_certs_only([]) }
}
