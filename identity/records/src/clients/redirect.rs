//! A client's registered URLs, in which `{tenant}` can stand for a tenant's slug.

use serde::{Deserialize, Serialize};
use tenants::Slug;
use url::{Host, Url};

use crate::domains::DomainName;

const PLACEHOLDER: &str = "{tenant}";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct UrlPattern(String);

foundation::impl_json_schema!(UrlPattern, { "title": "URL", "type": "string" });

/// How a redirect URI matched.
#[derive(Debug, PartialEq)]
pub enum UriMatch {
    /// The pattern has no placeholder, so any tenant's tokens may be sent to the URI.
    AnyTenant,
    /// Only this tenant's tokens may be sent to the URI.
    Tenant(Slug),
}

impl UrlPattern {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the URL with the slug in place of the placeholder.
    pub fn for_tenant(&self, slug: &Slug) -> String {
        self.0.replace(PLACEHOLDER, slug.as_str())
    }

    /// Returns the URI's host, if the pattern's host contains `{tenant}` and the URI differs from
    /// the pattern only in its host. The caller checks that a tenant has verified that domain.
    pub(crate) fn custom_host(&self, uri: &str) -> Option<DomainName> {
        let (scheme, rest) = self.0.split_once("://")?;
        let host_end = rest.find([':', '/', '?']).unwrap_or(rest.len());
        let (pattern_host, after_host) = rest.split_at(host_end);
        if !pattern_host.contains(PLACEHOLDER) {
            return None;
        }

        let host = uri.strip_prefix(scheme)?.strip_prefix("://")?.strip_suffix(after_host)?;
        let domain: DomainName = host.parse().ok()?;
        // Parsing normalizes the name. Accept only a host that was already in that form.
        (domain.0 == host).then_some(domain)
    }

    /// Compares exactly, as RFC 9700 section 2.1 requires. The exceptions are the placeholder and
    /// the port of a loopback address.
    pub fn matches(&self, uri: &str) -> Option<UriMatch> {
        let Some((before, after)) = self.0.split_once(PLACEHOLDER) else {
            let is_match =
                uri == self.0 || loopback_without_port(uri)? == loopback_without_port(&self.0)?;
            return is_match.then_some(UriMatch::AnyTenant);
        };
        let slug_text = uri.strip_prefix(before)?.strip_suffix(after)?;
        let slug: Slug = slug_text.parse().ok()?;
        // Parsing normalizes the slug. Accept only text that was already in that form.
        (slug.as_str() == slug_text).then_some(UriMatch::Tenant(slug))
    }
}

/// Removes the port from an `http` URL of a loopback address, and returns `None` for any other URL.
/// A native app listens on whichever port is free (RFC 8252 section 7.3).
fn loopback_without_port(uri: &str) -> Option<Url> {
    let mut url = Url::parse(uri).ok().filter(|url| url.as_str() == uri)?;
    let loopback = match url.host()? {
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
        Host::Domain(_) => false,
    };
    url.set_port(None).ok()?;
    (loopback && url.scheme() == "http").then_some(url)
}

impl TryFrom<String> for UrlPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let example = text.replacen(PLACEHOLDER, "acme", 1);
        let url =
            Url::parse(&example).map_err(|error| format!("must be an absolute URL ({error})"))?;
        if example.contains(['{', '}', '*']) {
            Err("may hold {tenant} once, and no other placeholder or wildcard".to_owned())
        } else if url.fragment().is_some() || !example.chars().all(|c| c.is_ascii_graphic()) {
            Err("must be in ASCII, without spaces or a fragment".to_owned())
        } else if matches!(url.scheme(), "javascript" | "data" | "vbscript" | "file") {
            Err(format!("must not use the scheme {}", url.scheme()))
        } else {
            Ok(Self(text))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, uri: &str) -> Option<UriMatch> {
        UrlPattern::try_from(pattern.to_owned()).unwrap().matches(uri)
    }

    #[test]
    fn the_placeholder_stands_for_one_slug() {
        let pattern = "https://{tenant}.app.test/cb";
        let acme = UriMatch::Tenant("acme".parse().unwrap());
        assert_eq!(matches(pattern, "https://acme.app.test/cb"), Some(acme));
        for host in ["evil.test/", "evil.test#", "a.b", "x@acme", " acme", "ACME", "www", ""] {
            assert_eq!(matches(pattern, &format!("https://{host}.app.test/cb")), None, "{host}");
        }
    }

    #[test]
    fn only_a_loopback_port_may_differ() {
        assert!(matches("http://127.0.0.1/cb", "http://127.0.0.1:5000/cb").is_some());
        assert!(matches("http://127.0.0.1/cb", "http://127.0.0.1:5000/x/../cb").is_none());
        assert!(matches("https://app.test/cb", "https://app.test:444/cb").is_none());
        assert!(matches("https://app.test/cb", "https://app.test/cb?x").is_none());
    }

    proptest::proptest! {
        #[test]
        fn a_matching_uri_has_the_host_of_the_matched_tenant(host in r"[a-cA./@#?\\:%-]{0,4}") {
            let uri = format!("https://{host}.app.test/cb");
            if let Some(UriMatch::Tenant(slug)) = matches("https://{tenant}.app.test/cb", &uri) {
                let host = format!("{slug}.app.test");
                assert_eq!(Url::parse(&uri).unwrap().host_str(), Some(&*host));
            }
        }
    }
}
