//! Requests that leave for addresses given over the API, with limits on place, time and size.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Method, RequestBuilder, Response};
use serde::Deserialize;
use url::{Host, Url};

use crate::config::IpRange;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkConfig {
    pub allow_private: Vec<IpRange>,
    /// For verifying domains; by default the system's.
    pub dns_server: Option<std::net::SocketAddr>,
}

#[derive(Clone)]
pub struct Egress {
    guard: Guard,
    /// Made at first use, since it reads the system's certificates.
    client: Arc<OnceLock<reqwest::Result<reqwest::Client>>>,
}

#[derive(Clone)]
struct Guard(Arc<[IpRange]>);

impl Guard {
    /// The operator's services are often private, but none lives where a cloud keeps its metadata.
    fn check(&self, address: IpAddr) -> Result<(), String> {
        let address = address.to_canonical();
        let is_link_local = match address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        };
        if is_link_local && !self.0.iter().any(|range| range.contains(address)) {
            return Err(format!("{address} is link-local, and not in network.allow_private"));
        }
        Ok(())
    }
}

/// The addresses that are checked are the ones that are connected to.
impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            let found: Vec<SocketAddr> =
                tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            found.iter().try_for_each(|address| guard.check(address.ip()))?;
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

impl Egress {
    pub fn new(config: &NetworkConfig) -> Self {
        Self { guard: Guard(config.allow_private.as_slice().into()), client: Arc::default() }
    }

    /// What can be checked without a look-up.
    pub fn check(&self, url: &str) -> Result<Url, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("must be an http or https URL")?;
        match url.host() {
            Some(Host::Ipv4(address)) => self.guard.check(address.into())?,
            Some(Host::Ipv6(address)) => self.guard.check(address.into())?,
            _ => {}
        }
        Ok(url)
    }

    /// A request that follows no redirect and uses no proxy.
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, String> {
        let builder = || {
            (reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy())
                .user_agent(concat!("Tenantry/", env!("CARGO_PKG_VERSION")))
                .dns_resolver(self.guard.clone())
        };
        // Plain HTTP must work on a machine that has no CA certificates.
        let build = || builder().build().or_else(|_| builder().tls_certs_only([]).build());
        let client = self.client.get_or_init(build).as_ref().map_err(ToString::to_string)?;
        Ok(client.request(method, self.check(url)?))
    }
}

/// Why a request got no answer, without its URL, which may hold a secret.
pub fn explain(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "no answer in time".to_owned();
    }
    anyhow::Error::from(error.without_url()).root_cause().to_string()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_addresses_need_the_operators_word() {
        let strict = Egress::new(&NetworkConfig::default());
        for host in ["169.254.1.1", "[fe80::1]", "[::ffff:169.254.1.1]", "0xa9fe0101"] {
            assert!(strict.check(&format!("http://{host}/")).is_err(), "{host}");
        }
        assert!(strict.check("http://10.0.0.1/").is_ok() && strict.check("file:///etc").is_err());
        let allow_private = vec!["169.254.1.0/24".to_owned().try_into().unwrap()];
        assert!(
            Egress::new(&NetworkConfig { allow_private, dns_server: None })
                .check("http://169.254.1.1/")
                .is_ok()
        );
    }
}
