//! Rate limits for the public routes. Each node counts the requests of each client IP address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::IpRange;
use crate::{Error, ErrorCode};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RateLimitConfig {
    /// Whether to limit requests. Turn it off only for benchmarks
    enabled: bool,
    /// How many forms and `/auth/…` requests one IP address may post to a node in a minute
    forms_per_minute: NonZeroU32,
    /// How many other public requests one IP address may send to a node in a minute, including
    /// those to the token endpoint
    requests_per_minute: NonZeroU32,
}

impl Default for RateLimitConfig {
    fn default() -> Self {
        let at_least_one = |n: u32| NonZeroU32::new(n).unwrap_or(NonZeroU32::MIN);
        Self {
            enabled: true,
            forms_per_minute: at_least_one(60),
            requests_per_minute: at_least_one(3000),
        }
    }
}

/// A request extension with the client's IP address, as reported by any trusted proxies.
#[derive(Clone, Copy)]
pub struct ClientAddress(pub IpAddr);

pub struct RateLimits {
    enabled: bool,
    forms: DefaultKeyedRateLimiter<IpAddr>,
    requests: DefaultKeyedRateLimiter<IpAddr>,
    trusted_proxies: Vec<IpRange>,
}

impl RateLimits {
    pub fn new(config: &RateLimitConfig, trusted_proxies: Vec<IpRange>) -> Self {
        Self {
            enabled: config.enabled,
            forms: DefaultKeyedRateLimiter::keyed(Quota::per_minute(config.forms_per_minute)),
            requests: DefaultKeyedRateLimiter::keyed(Quota::per_minute(config.requests_per_minute)),
            trusted_proxies,
        }
    }

    /// Frees the memory of the addresses whose allowance is full again.
    pub fn sweep(&self) {
        for limiter in [&self.forms, &self.requests] {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }

    /// Walks `X-Forwarded-For` from its end, and returns the first address that is not a trusted
    /// proxy. The entries before that one cannot be trusted, because the client can write them.
    fn client_address(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let forwarded = headers.get_all("x-forwarded-for").into_iter();
        let mut hops = forwarded.flat_map(|list| list.to_str().unwrap_or_default().split(','));
        let mut client = peer.to_canonical();
        while self.trusted_proxies.iter().any(|range| range.contains(client)) {
            let Some(hop) = hops.next_back().and_then(parse_hop) else { break };
            client = hop.to_canonical();
        }
        match client {
            // One subscriber usually has a whole /64, so all of its addresses share a limit.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => client,
        }
    }
}

/// Parses an entry of `X-Forwarded-For`. Some proxies add the port.
fn parse_hop(entry: &str) -> Option<IpAddr> {
    let entry = entry.trim();
    entry.parse().ok().or_else(|| entry.parse().ok().map(|address: SocketAddr| address.ip()))
}

/// The middleware that enforces the limits. If `serves_pages` is true, a POST is taken to be a
/// form, and counts against the lower limit.
pub async fn limit_rate(
    State((limits, serves_pages)): State<(Arc<RateLimits>, bool)>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_form = serves_pages && !request.method().is_safe();
    let limiter = if is_form { &limits.forms } else { &limits.requests };
    let client = limits.client_address(peer.ip(), request.headers());
    request.extensions_mut().insert(ClientAddress(client));
    if limits.enabled
        && let Err(denied) = limiter.check_key(&client)
    {
        let seconds = denied.wait_time_from(limiter.clock().now()).as_secs() + 1;
        let detail = format!("Too many requests from your address. Try again in {seconds} s.");
        let error = Error::with_code(ErrorCode::RateLimited, detail);
        return ([(header::RETRY_AFTER, seconds.to_string())], error).into_response();
    }
    next.run(request).await
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn forwarded_addresses_before_the_proxys_own_entry_are_ignored(
            forged in "[ -~]*|(10[.]0[.]0[.]1,)*",
            last: u8,
        ) {
            let proxies = vec![IpRange::try_from("10.0.0.0/8".to_owned()).unwrap()];
            let limits = RateLimits::new(&RateLimitConfig::default(), proxies);
            let proxy = IpAddr::from([10, 0, 0, 2]);
            let client = IpAddr::from([192, 0, 2, last]);
            let mut headers = HeaderMap::new();
            let hops = format!("{forged}, {client}, 10.0.0.3");
            headers.insert("x-forwarded-for", hops.parse().unwrap());
            assert_eq!(limits.client_address(proxy, &headers), client);
            let untrusted = IpAddr::from([198, 51, 100, 1]);
            assert_eq!(limits.client_address(untrusted, &headers), untrusted);
        }
    }
}
