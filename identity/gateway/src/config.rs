//! The `[[gateway.hosts]]` sections of the config.

use foundation::Role;
use foundation::config::Checker;
use identity_records::clients::config::ClientConfigs;
use schemars::JsonSchema;
use serde::Deserialize;
use tenants::Slug;

use crate::path;
use crate::request::{split_host, split_port};

const PLACEHOLDER: &str = "{tenant}";

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GatewayConfig {
    /// The hosts that [forward-auth](../guides/gateways.md) protects
    pub hosts: Vec<Host>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Host {
    /// A name, with an optional port and `{tenant}`
    host: String,
    /// Its audience is expected, and browsers sign in to it
    pub client: String,
    /// The slug or id of the one tenant that a fixed host serves
    pub tenant: Option<String>,
    /// A fixed host serves every tenant
    #[serde(default)]
    any_tenant: bool,
    /// Paths that need no token: exact, or ending in `/*`
    #[serde(default)]
    pub public_paths: Vec<String>,
    /// The user needs one of these
    #[serde(default)]
    pub roles: Vec<Role>,
    /// The user needs one of these
    #[serde(default)]
    pub groups: Vec<String>,
    /// A resource's output, such as `stack.url`, to send as `X-Tenant-Upstream`
    upstream: Option<String>,
    /// CORS preflights pass, without identity
    #[serde(default)]
    pub allow_preflight: bool,
    #[serde(skip)]
    pub audience: String,
}

impl GatewayConfig {
    pub fn check(
        &mut self,
        checker: &mut Checker,
        clients: &ClientConfigs,
        is_resource: impl Fn(&str) -> bool,
    ) {
        let mut seen = Vec::new();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            let mut problem = |key: &str, why: &str| {
                checker.problem(format!("gateway.hosts[{index}].{key}"), why)
            };
            host.host.make_ascii_lowercase();
            host.tenant = host.tenant.take().map(|tenant| tenant.trim().to_lowercase());
            if split_host(&host.host.replacen(PLACEHOLDER, "a", 1)).is_none() {
                problem("host", "must be a host name in ASCII, with an optional port and {tenant}");
            } else if seen.contains(&host.host) {
                problem("host", "is listed twice");
            }
            seen.push(host.host.clone());
            if [host.is_per_tenant(), host.tenant.is_some(), host.any_tenant]
                .iter()
                .filter(|is| **is)
                .count()
                != 1
            {
                problem(
                    "host",
                    "needs exactly one of: {tenant} in it, tenant = \"slug\", any_tenant = true",
                );
            }
            match clients.clients().find(|client| client.id == host.client) {
                Some(client) => client.audience().clone_into(&mut host.audience),
                None => problem("client", "must be the name of one of the config's clients"),
            }
            if !host.public_paths.iter().all(|pattern| path::is_pattern(pattern)) {
                problem(
                    "public_paths",
                    "each must be a path such as /health, or end in /* for all below it",
                );
            }
            if host.upstream.is_some() && !host.output().is_some_and(|(name, _)| is_resource(name))
            {
                problem(
                    "upstream",
                    "must be a resource of the config and its output, such as stack.url",
                );
            }
        }
    }
}

impl Host {
    pub fn is_per_tenant(&self) -> bool {
        self.host.contains(PLACEHOLDER)
    }

    /// Fixed beats a pattern, a longer name a shorter one, and one with a port one without.
    pub fn precision(&self) -> (bool, usize, usize) {
        let name = split_port(&self.host);
        (
            !self.is_per_tenant(),
            name.map_or(self.host.len(), |(name, _)| name.len()),
            self.host.len(),
        )
    }

    /// The resource and the key of its output.
    pub fn output(&self) -> Option<(&str, &str)> {
        self.upstream.as_ref()?.split_once('.').filter(|(_, key)| !key.is_empty())
    }

    /// The port counts only if the config has one.
    fn comparable<'a>(&self, (name, with_port): (&'a str, &'a str)) -> &'a str {
        if split_port(&self.host).is_some() { with_port } else { name }
    }

    pub fn is(&self, host: (&str, &str)) -> bool {
        self.host == self.comparable(host)
    }

    pub fn slug_in<'a>(&self, host: (&'a str, &'a str)) -> Option<&'a str> {
        let (before, after) = self.host.split_once(PLACEHOLDER)?;
        let named = self.comparable(host).strip_prefix(before)?.strip_suffix(after)?;
        named.parse::<Slug>().is_ok_and(|slug| slug.as_str() == named).then_some(named)
    }
}
