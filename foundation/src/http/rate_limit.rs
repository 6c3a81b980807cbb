//! Limits on the public routes, per client address and node.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Error;
use crate::config::IpRange;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RateLimitConfig {
    /// Switch off for benchmarks
    enabled: bool,
    /// Forms and `/auth/…`
    forms_per_minute: NonZeroU32,
    /// Other public requests, the token endpoint included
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

/// Whom a request came from, behind any trusted proxies.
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

    /// Forgets the addresses that have their whole allowance back.
    pub fn sweep(&self) {
        for limiter in [&self.forms, &self.requests] {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }

    /// The nearest hop that is not a trusted proxy. Anyone can write the hops before it.
    fn client(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let forwarded = headers.get_all("x-forwarded-for").into_iter();
        let mut hops = forwarded.flat_map(|list| list.to_str().unwrap_or_default().split(','));
        let mut client = peer.to_canonical();
        while self.trusted_proxies.iter().any(|range| range.contains(client)) {
            let Some(hop) = hops.next_back().map(str::trim) else { break };
            let with_port = || hop.parse().map(|address: SocketAddr| address.ip());
            let Ok(hop) = hop.parse().or_else(|_| with_port()) else { break };
            client = hop.to_canonical();
        }
        match client {
            // One subscriber has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => client,
        }
    }
}

/// Middleware. With `pages`, a POST is a form and counts against the smaller allowance.
pub async fn limit_rate(
    State((limits, pages)): State<(Arc<RateLimits>, bool)>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let is_form = pages && !request.method().is_safe();
    let limiter = if is_form { &limits.forms } else { &limits.requests };
    let client = limits.client(peer.ip(), request.headers());
    request.extensions_mut().insert(ClientAddress(client));
    if limits.enabled
        && let Err(denied) = limiter.check_key(&client)
    {
        let seconds = denied.wait_time_from(limiter.clock().now()).as_secs() + 1;
        let detail = format!("Too many requests from your address. Try again in {seconds} s.");
        let error = Error::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail);
        return ([(header::RETRY_AFTER, seconds.to_string())], error).into_response();
    }
    next.run(request).await
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn nothing_before_the_proxys_own_entry_is_believed(
            forged in "[ -~]*|(10[.]0[.]0[.]1,)*",
            last: u8,
        ) {
            let proxies = vec![IpRange::try_from("10.0.0.0/8".to_owned()).unwrap()];
            let limits = RateLimits::new(&RateLimitConfig::default(), proxies);
            let (proxy, client) = (IpAddr::from([10, 0, 0, 2]), IpAddr::from([192, 0, 2, last]));
            let mut headers = HeaderMap::new();
            let hops = format!("{forged}, {client}, 10.0.0.3");
            headers.insert("x-forwarded-for", hops.parse().unwrap());
            assert_eq!(limits.client(proxy, &headers), client);
            let stranger = IpAddr::from([198, 51, 100, 1]);
            assert_eq!(limits.client(stranger, &headers), stranger);
        }
    }
}
