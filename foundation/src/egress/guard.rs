//! Which addresses a request may reach.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::config::IpRange;

/// IANA's special-purpose ranges, multicast, and the address of Azure's host agent.
const NOT_PUBLIC: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 \
    169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.168.0.0/16 198.18.0.0/15 \
    198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 2001::/23 2001:db8::/32 2002::/16 4000::/2 8000::/1";

static RANGES: LazyLock<Vec<IpNet>> =
    LazyLock::new(|| NOT_PUBLIC.split(' ').flat_map(str::parse).collect());

/// What is allowed beyond `network.allow_private`.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// The operator's services are often private, but none lives where a cloud keeps its metadata.
    NotLinkLocal,
    /// For a tenant's address, with TLS.
    Public,
    /// For a tenant's address, without TLS.
    Nothing,
}

#[derive(Clone)]
pub struct Guard {
    pub allowed: Arc<[IpRange]>,
    pub reach: Reach,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub &'static str);

impl Guard {
    /// The refusal leaves the address out: it may be what an internal name resolves to.
    fn check(&self, address: IpAddr) -> Result<(), Refused> {
        let address = unwrapped(address);
        let is_link_local = match address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        };
        Err(Refused(match self.reach {
            _ if self.allowed.iter().any(|range| range.contains(address)) => return Ok(()),
            _ if is_link_local => "is link-local, and not in network.allow_private",
            Reach::NotLinkLocal => return Ok(()),
            _ if RANGES.iter().any(|range| range.contains(&address)) => {
                "is a private address, and not in network.allow_private"
            }
            Reach::Public => return Ok(()),
            Reach::Nothing => NEEDS_TLS,
        }))
    }

    /// What can be checked without a look-up.
    pub fn check_host(&self, url: &Url) -> Result<(), Refused> {
        match host_of(url)? {
            Host::Ipv4(address) => self.check(address.into()),
            Host::Ipv6(address) => self.check(address.into()),
            _ if self.reach == Reach::Nothing && self.allowed.is_empty() => Err(Refused(NEEDS_TLS)),
            Host::Domain(_) => Ok(()),
        }
    }

    /// The caller connects to these very addresses, so that no second look-up can differ.
    pub async fn look_up(&self, host: &str, port: u16) -> anyhow::Result<Vec<SocketAddr>> {
        let host = host.trim_matches(['[', ']']);
        let found: Vec<SocketAddr> = tokio::net::lookup_host((host, port)).await?.collect();
        found.iter().try_for_each(|address| self.check(address.ip()))?;
        Ok(found)
    }
}

const NEEDS_TLS: &str = "must use TLS, since its address is not in network.allow_private";

/// `Url` reads an IPv4 address as a name unless the scheme is HTTP's.
fn host_of(url: &Url) -> Result<Host, Refused> {
    Host::parse(url.host_str().unwrap_or_default()).map_err(|_| Refused("must name a host"))
}

/// The IPv4 address inside a mapped or NAT64 one.
fn unwrapped(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(six) if matches!(six.segments(), [0x64, 0xff9b, 0, 0, 0, 0, ..]) => {
            let [.., a, b, c, d] = six.octets();
            Ipv4Addr::new(a, b, c, d).into()
        }
        other => other.to_canonical(),
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            match guard.look_up(name.as_str(), 0).await {
                Ok(found) => Ok(Box::new(found.into_iter()) as Addrs),
                Err(error) => Err(error.downcast::<Refused>().map_or_else(Into::into, Into::into)),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(reach: Reach, allowed: &[&str], host: &str) -> bool {
        let allowed = allowed.iter().map(|range| range.to_string().try_into().unwrap()).collect();
        let guard = Guard { allowed, reach };
        let passes = |scheme| guard.check_host(&format!("{scheme}://{host}/").parse().unwrap());
        assert_eq!(passes("http").is_ok(), passes("ldap").is_ok(), "{host}");
        passes("http").is_ok()
    }

    #[test]
    fn link_local_addresses_need_the_operators_word() {
        for host in ["169.254.1.1", "[fe80::1]", "[::ffff:169.254.1.1]", "0xa9fe0101"] {
            assert!(!passes(Reach::NotLinkLocal, &[], host), "{host}");
        }
        assert!(passes(Reach::NotLinkLocal, &[], "10.0.0.1"));
        assert!(passes(Reach::NotLinkLocal, &["169.254.1.0/24"], "169.254.1.1"));
    }

    #[test]
    fn a_tenant_reaches_public_addresses_only_however_they_are_spelt() {
        assert_eq!(RANGES.len(), NOT_PUBLIC.split(' ').count());
        let private = "127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 \
            192.168.0.1 100.100.1.1 169.254.1.1 224.0.0.1 255.255.255.255 [::] [::1] [fd00::1] \
            [fe80::1] [ff02::1] [::ffff:10.0.0.1] [::10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::]";
        for host in private.split(' ') {
            assert!(!passes(Reach::Public, &[], host), "{host}");
        }
        for host in ["11.0.0.1", "172.32.0.1", "[2600::1]", "[64:ff9b::b00:1]", "idp.example"] {
            assert!(passes(Reach::Public, &[], host), "{host}");
            assert!(!passes(Reach::Nothing, &[], host), "{host}");
        }
    }

    #[test]
    fn a_listed_range_opens_itself_and_nothing_else() {
        for reach in [Reach::Public, Reach::Nothing] {
            assert!(passes(reach, &["10.1.0.0/16"], "10.1.2.3"));
            assert!(passes(reach, &["10.1.0.0/16"], "[::ffff:10.1.2.3]"));
            assert!(!passes(reach, &["10.1.0.0/16"], "10.2.0.1"));
        }
        assert!(!passes(Reach::Nothing, &["10.1.0.0/16"], "11.0.0.1"));
    }
}
