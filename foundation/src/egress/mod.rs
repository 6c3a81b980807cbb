//! Outgoing requests to URLs that people have given us, guarded against server-side request
//! forgery (SSRF).
//!
//! What a request may reach depends on who chose its URL:
//!
//! | Chosen by | Use | May reach |
//! | --- | --- | --- |
//! | A tenant | [`GuardedClient`] | Public addresses, with TLS |
//! | The operator, for a webhook | [`Egress::request`] | Any address that is not link-local |
//! | The operator, for a known service | [`client_for`] | Any address |
//!
//! The ranges in `network.allow_private` may always be reached, with or without TLS.

mod guard;
mod guarded_client;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use reqwest::redirect::Policy as RedirectPolicy;
use reqwest::{Certificate, Client, ClientBuilder, Method, RequestBuilder, Response};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use guard::{Guard, Policy};
pub use guarded_client::{GuardedClient, GuardedResponse, RequestError, parse_certificates};

use crate::FieldProblem;
use crate::config::IpRange;
use crate::opaque::Opaque;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkConfig {
    /// Private address ranges that [tenants' SSO connections](../guides/sso/README.md#addresses)
    /// may reach. Webhooks may reach a link-local address only if it is listed here
    pub allow_private: Vec<IpRange>,
    /// The address and port of the DNS server that is used to verify domains. By default, the
    /// system's resolver is used
    pub dns_server: Option<SocketAddr>,
}

/// The HTTP clients for URLs that the operator or a tenant has chosen.
#[derive(Clone)]
pub struct Egress {
    operator_client: LazyClient,
    /// Must be used for every URL that a tenant has chosen.
    pub guarded_client: GuardedClient,
}

impl Egress {
    pub fn new(config: &NetworkConfig) -> Self {
        let allowed: Arc<[IpRange]> = config.allow_private.as_slice().into();
        let guarded_client = GuardedClient::new(&allowed);
        Self {
            operator_client: LazyClient::new(Guard { allowed, policy: Policy::AnyButLinkLocal }),
            guarded_client,
        }
    }

    /// Validates a URL that the operator has chosen, as far as possible without a DNS lookup.
    pub fn check(&self, url: &str) -> Result<Url, FieldProblem> {
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| FieldProblem::other("must be an http or https URL"))?;
        self.operator_client.guard.check_host(&url)?;
        Ok(url)
    }

    /// Starts a request to a URL that the operator has chosen.
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, String> {
        let url = self.check(url).map_err(|problem| format!("the address {problem}"))?;
        Ok(self.operator_client.get()?.request(method, url))
    }
}

/// An HTTP client that resolves host names through a [`Guard`].
///
/// It follows no redirects and uses no proxy, because either would let a request reach an address
/// that the guard has not checked.
#[derive(Clone)]
struct LazyClient {
    guard: Guard,
    /// The CA certificates to trust instead of the system's.
    ca_certificates: Option<Vec<Certificate>>,
    /// Built on first use, because building it reads the system's CA certificates.
    client: Arc<Opaque<OnceLock<reqwest::Result<Client>>>>,
}

impl LazyClient {
    fn new(guard: Guard) -> Self {
        Self { guard, ca_certificates: None, client: Arc::default() }
    }

    fn with_ca_certificates(guard: Guard, certificates: Vec<Certificate>) -> Self {
        Self { ca_certificates: Some(certificates), ..Self::new(guard) }
    }

    fn get(&self) -> Result<&Client, String> {
        self.client.get_or_init(|| self.build()).as_ref().map_err(ToString::to_string)
    }

    fn build(&self) -> reqwest::Result<Client> {
        if let Some(certificates) = self.ca_certificates.clone() {
            return self.builder().tls_certs_only(certificates).build();
        }
        // The first try fails on a machine without CA certificates, where plain HTTP must work.
        self.builder().build().or_else(|_| self.builder().tls_certs_only([]).build())
    }

    fn builder(&self) -> ClientBuilder {
        Client::builder()
            .redirect(RedirectPolicy::none())
            .no_proxy()
            .user_agent(concat!("Tenantry/", env!("CARGO_PKG_VERSION")))
            .dns_resolver(self.guard.clone())
    }
}

/// Says why a request got no response. The text leaves out the URL, which may contain a secret.
pub fn describe_error(error: reqwest::Error) -> String {
    RequestError::from(error).to_string()
}

/// Reads at most `limit + 1` bytes of the body. The extra byte tells the caller that the body was
/// longer than `limit`.
pub async fn read_body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe_error)? {
        body.extend_from_slice(&chunk);
        if body.len() > limit {
            body.truncate(limit + 1);
            break;
        }
    }
    Ok(body)
}

/// An unguarded client for a service that the operator has named, such as Stripe.
///
/// For a plain HTTP URL, the client uses no proxy, because a proxy would see the request's secrets.
/// It also loads no CA certificates, so that it works on a machine that has none.
pub fn client_for(url: &str) -> ClientBuilder {
    let builder = Client::builder().redirect(RedirectPolicy::none());
    if url.starts_with("https:") { builder } else { builder.no_proxy().tls_certs_only([]) }
}
