//! The request that a gateway asks about.

use axum::http::{HeaderMap, HeaderName, header};
use cookie::{Cookie, SameSite};
use foundation::{Error, Result};

use crate::answer::IDENTITY_HEADERS;

static HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
static METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub struct Forwarded<'a> {
    pub headers: &'a HeaderMap,
    /// In lower case, with any port.
    pub authority: String,
    pub host: String,
    pub uri: &'a str,
    method: &'a str,
    is_https: bool,
}

/// The name and the port, if there is a port.
pub fn split_port(authority: &str) -> Option<(&str, &str)> {
    authority.rsplit_once(':').filter(|(_, port)| !port.contains(']'))
}

/// The name, without its port, if both are well-formed.
pub fn split_host(authority: &str) -> Option<&str> {
    let (name, port) = split_port(authority).unwrap_or((authority, "80"));
    let is_name =
        !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c));
    let is_address = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_address = is_address.is_some_and(|inner| inner.parse::<std::net::Ipv6Addr>().is_ok());
    ((is_name || is_address) && authority.len() <= 260 && port.parse::<u16>().is_ok())
        .then_some(name)
}

impl<'a> Forwarded<'a> {
    /// Where we are served by HTTPS, so is every application, whatever the last hop saw.
    pub fn read(headers: &'a HeaderMap, we_are_https: bool) -> Result<Self> {
        let only = |name: &HeaderName| {
            let mut values = headers.get_all(name).iter();
            values
                .next()
                .filter(|_| values.next().is_none())
                .and_then(|value| str::from_utf8(value.as_bytes()).ok())
        };
        let authority = only(&HOST).unwrap_or_default().to_ascii_lowercase();
        let missing =
            || Error::forbidden("The gateway must send one X-Forwarded-Host, with one host.");
        let host = split_host(&authority).ok_or_else(missing)?.to_owned();
        // CGI, and what descends from it, reads `X_User` as `X-User`. PHP reads `X.User` so too.
        let in_disguise = |name: &str| {
            name.contains(['_', '.'])
                && IDENTITY_HEADERS.iter().any(|ours| *ours == *name.replace(['_', '.'], "-"))
        };
        if headers.keys().any(|name| in_disguise(name.as_str())) {
            return Err(Error::forbidden(
                "The request has an identity header spelt with `_` or `.`.",
            ));
        }
        Ok(Self {
            headers,
            authority,
            host,
            uri: only(&URI).unwrap_or_default(),
            method: only(&METHOD).unwrap_or("GET"),
            is_https: we_are_https || only(&PROTO).is_some_and(|p| p == "https" || p == "wss"),
        })
    }

    fn header(&self, name: &str) -> Option<&str> {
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

    /// A write or a WebSocket from another origin. Tenants' hosts are one site to `SameSite`.
    pub fn acts_from_elsewhere(&self) -> bool {
        let acts = !matches!(self.method, "GET" | "HEAD" | "OPTIONS")
            || self.headers.contains_key("sec-websocket-key");
        acts && match (self.header("sec-fetch-site"), self.header("origin")) {
            (Some(site), _) => site != "same-origin" && site != "none",
            (None, origin) => origin.is_some_and(|o| {
                o.split_once("://").is_none_or(|(_, host)| host != self.authority)
            }),
        }
    }

    /// `__Host-` stops another tenant's host from planting it.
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

    /// Without `Domain`, so it is for this host only.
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
