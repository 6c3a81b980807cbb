//! Decides which IP addresses an outgoing request may reach.
//!
//! # Invariant
//!
//! **A connection is made only to an address that the guard has checked.** Checking a URL when it
//! is saved is not enough, because its host name can resolve to something else later (DNS
//! rebinding). So the guard is itself the resolver of the HTTP client. It checks every address of a
//! name, and the client connects to exactly those addresses.
//!
//! A URL with an IP address as its host is never resolved. For that case, callers must call
//! [`Guard::check_host`] before each request, including each redirect.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::config::IpRange;
use crate::validation::UrlProblem;

/// IANA's special-purpose ranges, multicast, and the address of Azure's host agent.
const NON_PUBLIC_CIDRS: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 \
    169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.168.0.0/16 198.18.0.0/15 \
    198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 2001::/23 2001:db8::/32 2002::/16 4000::/2 8000::/1";

static NON_PUBLIC_RANGES: LazyLock<Vec<IpNet>> =
    LazyLock::new(|| NON_PUBLIC_CIDRS.split(' ').flat_map(str::parse).collect());

/// Which addresses are allowed in addition to those in `network.allow_private`.
#[derive(Clone, Copy, PartialEq)]
pub enum Policy {
    /// For the operator's URLs. The operator's services often have private addresses. Link-local
    /// addresses stay blocked, because cloud providers serve instance metadata there.
    AnyButLinkLocal,
    /// For a tenant's URLs that use TLS.
    PublicOnly,
    /// For a tenant's URLs that do not use TLS.
    AllowListOnly,
}

#[derive(Clone)]
pub struct Guard {
    /// The ranges in `network.allow_private`.
    pub allowed: Arc<[IpRange]>,
    pub policy: Policy,
}

impl Guard {
    /// The error never contains the address, because that would tell a tenant what an internal host
    /// name resolves to.
    fn check_address(&self, address: IpAddr) -> Result<(), UrlProblem> {
        let address = canonical(address);
        if self.allowed.iter().any(|range| range.contains(address)) {
            return Ok(());
        }
        if is_link_local(address) {
            return Err(UrlProblem::LinkLocalAddress);
        }
        if self.policy == Policy::AnyButLinkLocal {
            return Ok(());
        }
        if NON_PUBLIC_RANGES.iter().any(|range| range.contains(&address)) {
            return Err(UrlProblem::PrivateAddress);
        }
        if self.policy == Policy::AllowListOnly {
            return Err(UrlProblem::NeedsTls);
        }
        Ok(())
    }

    /// Checks the URL's host, as far as possible without a DNS lookup.
    pub fn check_host(&self, url: &Url) -> Result<(), UrlProblem> {
        match parse_host(url)? {
            Host::Ipv4(address) => self.check_address(address.into()),
            Host::Ipv6(address) => self.check_address(address.into()),
            Host::Domain(_) => {
                let allows_nothing =
                    self.policy == Policy::AllowListOnly && self.allowed.is_empty();
                if allows_nothing { Err(UrlProblem::NeedsTls) } else { Ok(()) }
            }
        }
    }

    /// Resolves `host`, and fails with a [`UrlProblem`] if any of its addresses is not allowed.
    ///
    /// The caller must connect to these addresses. A second lookup could return different ones.
    pub async fn resolve_checked(&self, host: &str, port: u16) -> anyhow::Result<Vec<SocketAddr>> {
        // URLs put brackets around IPv6 addresses.
        let host = host.trim_matches(['[', ']']);
        let addresses: Vec<SocketAddr> = tokio::net::lookup_host((host, port)).await?.collect();
        for address in &addresses {
            self.check_address(address.ip())?;
        }
        Ok(addresses)
    }
}

/// Parses the host again, because `Url` treats an IPv4 address as a domain name in schemes such as
/// `ldap`.
fn parse_host(url: &Url) -> Result<Host, UrlProblem> {
    Host::parse(url.host_str().unwrap_or_default()).map_err(|_| UrlProblem::NoHost)
}

/// Replaces an IPv4-mapped or NAT64 address (RFC 6052) with the IPv4 address that it contains.
fn canonical(address: IpAddr) -> IpAddr {
    if let IpAddr::V6(ipv6) = address
        && matches!(ipv6.segments(), [0x64, 0xff9b, 0, 0, 0, 0, ..])
    {
        let [.., a, b, c, d] = ipv6.octets();
        return Ipv4Addr::new(a, b, c, d).into();
    }
    address.to_canonical()
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            match guard.resolve_checked(name.as_str(), 0).await {
                Ok(addresses) => Ok(Box::new(addresses.into_iter()) as Addrs),
                // The problem is boxed as itself, so that `RequestError` can find it by its type.
                Err(error) => match error.downcast::<UrlProblem>() {
                    Ok(problem) => Err(problem.into()),
                    Err(other) => Err(other.into()),
                },
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_allowed(policy: Policy, allowed: &[&str], host: &str) -> bool {
        let allowed = allowed.iter().map(|range| range.to_string().try_into().unwrap()).collect();
        let guard = Guard { allowed, policy };
        let check = |scheme| guard.check_host(&format!("{scheme}://{host}/").parse().unwrap());
        // `Url` parses the hosts of HTTP URLs differently from those of other schemes.
        assert_eq!(check("http").is_ok(), check("ldap").is_ok(), "{host}");
        check("http").is_ok()
    }

    #[test]
    fn link_local_addresses_are_blocked_unless_the_operator_allows_them() {
        for host in ["169.254.1.1", "[fe80::1]", "[::ffff:169.254.1.1]", "0xa9fe0101"] {
            assert!(!is_allowed(Policy::AnyButLinkLocal, &[], host), "{host}");
        }
        assert!(is_allowed(Policy::AnyButLinkLocal, &[], "10.0.0.1"));
        assert!(is_allowed(Policy::AnyButLinkLocal, &["169.254.1.0/24"], "169.254.1.1"));
    }

    #[test]
    fn a_tenant_cannot_reach_a_private_address_in_any_notation() {
        assert_eq!(NON_PUBLIC_RANGES.len(), NON_PUBLIC_CIDRS.split(' ').count());
        let private = "127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 \
            192.168.0.1 100.100.1.1 169.254.1.1 224.0.0.1 255.255.255.255 [::] [::1] [fd00::1] \
            [fe80::1] [ff02::1] [::ffff:10.0.0.1] [::10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::]";
        for host in private.split(' ') {
            assert!(!is_allowed(Policy::PublicOnly, &[], host), "{host}");
        }
        for host in ["11.0.0.1", "172.32.0.1", "[2600::1]", "[64:ff9b::b00:1]", "idp.example"] {
            assert!(is_allowed(Policy::PublicOnly, &[], host), "{host}");
            assert!(!is_allowed(Policy::AllowListOnly, &[], host), "{host}");
        }
    }

    #[test]
    fn allowing_a_range_allows_no_address_outside_it() {
        for policy in [Policy::PublicOnly, Policy::AllowListOnly] {
            assert!(is_allowed(policy, &["10.1.0.0/16"], "10.1.2.3"));
            assert!(is_allowed(policy, &["10.1.0.0/16"], "[::ffff:10.1.2.3]"));
            assert!(!is_allowed(policy, &["10.1.0.0/16"], "10.2.0.1"));
        }
        assert!(!is_allowed(Policy::AllowListOnly, &["10.1.0.0/16"], "11.0.0.1"));
    }
}
