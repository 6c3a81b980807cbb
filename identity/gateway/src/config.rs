//! The `[[gateway.hosts]]` sections of the config.

use foundation::Role;
use foundation::config::Checker;
use identity_records::clients::config::ClientConfigs;
use schemars::JsonSchema;
use serde::Deserialize;
use tenants::Slug;

use crate::public_paths;
use crate::request::{ForwardedRequest, split_host, split_port};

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
    /// The host name, with an optional port. `{tenant}` in it stands for a tenant's slug
    host: String,
    /// The client that browsers sign in to. Bearer tokens must have its audience
    pub client: String,
    /// For a host without `{tenant}`: the slug or id of the one tenant that it serves
    pub tenant: Option<String>,
    /// For a host without `{tenant}`: whether it serves every tenant
    #[serde(default)]
    any_tenant: bool,
    /// Paths that need no token. Each is an exact path, or ends in `/*` for everything below it
    #[serde(default)]
    pub public_paths: Vec<String>,
    /// If not empty, the user must have one of these roles
    #[serde(default)]
    pub roles: Vec<Role>,
    /// If not empty, the user must be in one of these groups
    #[serde(default)]
    pub groups: Vec<String>,
    /// A resource's output, such as `stack.url`, to send as `X-Tenant-Upstream`
    upstream: Option<String>,
    /// Whether CORS preflight requests pass without a token
    #[serde(default)]
    pub allow_preflight: bool,
    /// The audience of `client`, which [`GatewayConfig::check`] fills in.
    #[serde(skip)]
    pub audience: String,
}

impl GatewayConfig {
    /// Reports each problem to `checker`. It also normalizes each host and sets its audience.
    pub fn check(
        &mut self,
        checker: &mut Checker,
        clients: &ClientConfigs,
        is_resource: impl Fn(&str) -> bool,
    ) {
        let mut earlier_hosts = Vec::new();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            let mut problem = |key: &str, message: &str| {
                checker.problem(format!("gateway.hosts[{index}].{key}"), message)
            };
            host.host.make_ascii_lowercase();
            host.tenant = host.tenant.take().map(|tenant| tenant.trim().to_lowercase());

            if split_host(&host.host.replacen(PLACEHOLDER, "a", 1)).is_none() {
                problem("host", "must be a host name in ASCII, with an optional port and {tenant}");
            } else if earlier_hosts.contains(&host.host) {
                problem("host", "is listed twice");
            }
            earlier_hosts.push(host.host.clone());

            let tenant_choices = [host.is_per_tenant(), host.tenant.is_some(), host.any_tenant];
            if tenant_choices.iter().filter(|is_chosen| **is_chosen).count() != 1 {
                let message =
                    "needs exactly one of: {tenant} in it, tenant = \"slug\", any_tenant = true";
                problem("host", message);
            }

            match clients.clients().find(|client| client.id == host.client) {
                Some(client) => client.audience().clone_into(&mut host.audience),
                None => problem("client", "must be the name of one of the config's clients"),
            }

            if !host.public_paths.iter().all(|pattern| public_paths::is_pattern(pattern)) {
                let message = "each must be a path such as /health, or end in /* for all below it";
                problem("public_paths", message);
            }

            let names_resource = host.upstream_output().is_some_and(|(name, _)| is_resource(name));
            if host.upstream.is_some() && !names_resource {
                let message = "must be a resource of the config and its output, such as stack.url";
                problem("upstream", message);
            }
        }
    }
}

impl Host {
    /// Whether the host has `{tenant}` in it.
    pub(crate) fn is_per_tenant(&self) -> bool {
        self.host.contains(PLACEHOLDER)
    }

    /// Orders the entries that match a request. A fixed name beats one with `{tenant}`, then a
    /// longer name beats a shorter one, and then an entry with a port beats one without.
    pub(crate) fn specificity(&self) -> (bool, usize, usize) {
        let name = split_port(&self.host).map_or(self.host.as_str(), |(name, _)| name);
        (!self.is_per_tenant(), name.len(), self.host.len())
    }

    /// Splits `upstream` into the name of a resource and the key of its output.
    pub(crate) fn upstream_output(&self) -> Option<(&str, &str)> {
        self.upstream.as_ref()?.split_once('.').filter(|(_, key)| !key.is_empty())
    }

    pub(crate) fn matches_exactly(&self, request: &ForwardedRequest<'_>) -> bool {
        self.host == self.part_to_compare(request)
    }

    /// Returns the slug that stands in place of `{tenant}`, if the request's host matches.
    pub(crate) fn slug_in<'a>(&self, request: &'a ForwardedRequest<'_>) -> Option<&'a str> {
        let (before, after) = self.host.split_once(PLACEHOLDER)?;
        let name = self.part_to_compare(request).strip_prefix(before)?.strip_suffix(after)?;
        name.parse::<Slug>().is_ok_and(|slug| slug.as_str() == name).then_some(name)
    }

    /// The request's port is compared only if this entry has one.
    fn part_to_compare<'a>(&self, request: &'a ForwardedRequest<'_>) -> &'a str {
        if split_port(&self.host).is_some() { &request.authority } else { &request.host }
    }
}
