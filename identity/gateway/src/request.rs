//! The request that a gateway asks about, as its `X-Forwarded-*` headers describe it.

use std::net::Ipv6Addr;

use axum::http::{HeaderMap, HeaderName, header};
use cookie::{Cookie, SameSite};
use foundation::{Error, Result};

use crate::response::IDENTITY_HEADERS;

static HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
static METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// The longest DNS name, with a port.
const MAX_AUTHORITY_BYTES: usize = 260;

pub struct ForwardedRequest<'a> {
    pub headers: &'a HeaderMap,
    /// The host in lower case, with its port if it has one.
    pub authority: String,
    /// The host in lower case, without a port.
    pub host: String,
    /// The path and the query.
    pub uri: &'a str,
    method: &'a str,
    is_https: bool,
}

/// Returns the host and the port, if there is a port.
pub fn split_port(authority: &str) -> Option<(&str, &str)> {
    // The last colon of `[::1]` is part of the address.
    authority.rsplit_once(':').filter(|(_, port)| !port.contains(']'))
}

/// Returns the host without its port, if both are well-formed.
pub fn split_host(authority: &str) -> Option<&str> {
    let (host, port) = split_port(authority).unwrap_or((authority, "80"));
    let is_name =
        !host.is_empty() && host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c));
    let in_brackets = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_ipv6 = in_brackets.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    let is_valid = (is_name || is_ipv6)
        && authority.len() <= MAX_AUTHORITY_BYTES
        && port.parse::<u16>().is_ok();
    is_valid.then_some(host)
}

/// Returns a header's value if it was sent exactly once. A second one may be the client's own.
fn single_header<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    let mut values = headers.get_all(name).iter();
    let value = values.next()?;
    if values.next().is_some() {
        return None;
    }
    str::from_utf8(value.as_bytes()).ok()
}

/// CGI and the servers that descend from it read `X_User` as `X-User`, and PHP does the same with
/// `X.User`. The gateway would not overwrite such a header.
fn is_disguised_identity_header(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.contains(['_', '.'])
        && IDENTITY_HEADERS.iter().any(|ours| *ours == *name.replace(['_', '.'], "-"))
}

impl<'a> ForwardedRequest<'a> {
    /// If Tenantry itself is served over HTTPS, the application is taken to be too, whatever
    /// `X-Forwarded-Proto` says: a proxy in front of the gateway may have ended TLS.
    pub fn parse(headers: &'a HeaderMap, tenantry_is_https: bool) -> Result<Self> {
        let authority = single_header(headers, &HOST).unwrap_or_default().to_ascii_lowercase();
        let Some(host) = split_host(&authority).map(str::to_owned) else {
            let detail = "The gateway must send one X-Forwarded-Host, with one host.";
            return Err(Error::forbidden(detail));
        };
        if headers.keys().any(is_disguised_identity_header) {
            let detail = "The request has an identity header spelt with `_` or `.`.";
            return Err(Error::forbidden(detail));
        }
        Ok(Self {
            headers,
            authority,
            host,
            uri: single_header(headers, &URI).unwrap_or_default(),
            method: single_header(headers, &METHOD).unwrap_or("GET"),
            is_https: tenantry_is_https
                || matches!(single_header(headers, &PROTO), Some("https" | "wss")),
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn origin(&self) -> String {
        format!("{}://{}", if self.is_https { "https" } else { "http" }, self.authority)
    }

    /// Whether a person is opening a page, and so can be sent to sign in.
    pub fn is_navigation(&self) -> bool {
        matches!(self.method, "GET" | "HEAD")
            && self.header("accept").is_some_and(|accept| accept.contains("text/html"))
            && self.header("sec-fetch-mode").is_none_or(|mode| mode == "navigate")
    }

    pub fn is_preflight(&self) -> bool {
        self.method == "OPTIONS"
            && self.headers.contains_key(header::ORIGIN)
            && self.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
    }

    /// Whether this is a write or a WebSocket handshake from another origin. `SameSite` does not
    /// stop those between tenants, because their hosts all belong to one site.
    pub fn is_cross_origin_write(&self) -> bool {
        let is_write = !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
            || self.headers.contains_key("sec-websocket-key");
        if !is_write {
            return false;
        }
        if let Some(site) = self.header("sec-fetch-site") {
            return site != "same-origin" && site != "none";
        }
        // Older browsers send only `Origin`.
        let Some(origin) = self.header("origin") else { return false };
        origin.split_once("://").is_none_or(|(_, authority)| authority != self.authority)
    }

    /// The `__Host-` prefix stops another tenant's host from setting the cookie for this one.
    fn cookie_name(&self, name: &str) -> String {
        if self.is_https { format!("__Host-{name}") } else { name.to_owned() }
    }

    pub fn cookie(&self, name: &str) -> Option<&'a str> {
        let name = self.cookie_name(name);
        let lines = self.headers.get_all(header::COOKIE).iter();
        let mut pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        pairs.find_map(|pair| {
            str::from_utf8(pair).ok()?.trim().strip_prefix(&name)?.strip_prefix('=')
        })
    }

    /// Returns a `Set-Cookie` value. It has no `Domain`, so the cookie is for this host only.
    pub fn set_cookie(&self, name: &str, value: &str) -> String {
        let cookie = Cookie::build((self.cookie_name(name), value)).path("/").http_only(true);
        cookie.secure(self.is_https).same_site(SameSite::Lax).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_host_is_split_as_a_url_would_be(
            authority in r"([a-z@/#\[\]:]|\[::1\]|:80|:99999){0,5}",
        ) {
            if let Some(name) = split_host(&authority) {
                let url = url::Url::parse(&format!("http://{authority}/")).unwrap();
                assert_eq!(url.host_str(), Some(name));
            }
        }
    }
}
