//! The sections of the config file, and the checks that involve more than one section.
//!
//! The doc comment of a config key is its text in the manual, so it is written for operators.

mod load;
pub(crate) mod master_key;
mod overrides;
pub mod reference;
mod traces;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use billing_adapter::BillingConfig;
use chrono::TimeDelta;
use foundation::PublicUrl;
use foundation::brand::Brand;
use foundation::config::{Checker, IpRange, Secret, Span};
use foundation::db::{DatabaseConfig, Location};
use foundation::egress::NetworkConfig;
use foundation::events::export::AuditConfig;
use foundation::http::RateLimitConfig;
use foundation::mail::MailConfig;
use foundation::secrets::SealingKey;
use identity::{
    ClientConfigs, CustomClaims, GatewayConfig, KeysConfig, SystemAdminsConfig, TenantClientsConfig,
};
use onboarding::signup::SignUpConfig;
use provisioning::ResourceConfigs;
use schemars::JsonSchema;
use serde::Deserialize;
use tenants::Tiers;

pub use load::ConfigError;
pub use traces::TracingConfig;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub server: ServerConfig,
    #[serde(default)]
    pub database: DatabaseConfig,
    #[serde(default)]
    pub secrets: SecretsConfig,
    /// While the SMTP server is down or rejects the login, messages stay queued and are retried.
    /// A 55x reply about the recipient or the content drops the message at once. After any other
    /// 55x reply, the message is retried for four days and then dropped
    #[serde(default)]
    pub mail: MailConfig,
    /// See [Billing](../guides/billing.md)
    #[serde(default)]
    pub billing: BillingConfig,
    #[serde(default)]
    pub network: NetworkConfig,
    /// Each node counts the requests of each client IP address. All IPv6 addresses in one /64
    /// count as one client
    #[serde(default)]
    pub rate_limits: RateLimitConfig,
    /// See [Provisioning](../concepts/provisioning.md)
    #[serde(default)]
    pub resources: ResourceConfigs,
    /// At least one tier is required. The sign-up page lists the tiers in the order of the file
    #[serde(default)]
    pub tiers: Tiers,
    /// The applications that use Tenantry for sign-in or call its API. After a change, run
    /// `tenantry bootstrap`, which stores the clients in the database
    #[serde(default)]
    pub clients: ClientConfigs,
    #[serde(default)]
    pub tenant_clients: TenantClientsConfig,
    /// [Custom claims](tokens.md#claims) to add to tokens
    #[serde(default)]
    pub claims: CustomClaims,
    #[serde(default)]
    pub keys: KeysConfig,
    #[serde(default)]
    pub system_admins: SystemAdminsConfig,
    #[serde(default)]
    pub gateway: GatewayConfig,
    /// The name, logo and color on [the pages that your customers see](../guides/customers.md)
    #[serde(default)]
    pub branding: Brand,
    #[serde(default)]
    pub signup: SignUpConfig,
    #[serde(default)]
    pub audit: AuditConfig,
    #[serde(default)]
    pub tracing: TracingConfig,
    /// The text of the sections that all nodes must agree on, for detecting config drift.
    #[serde(skip)]
    pub(crate) shared_sections: BTreeMap<String, String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServerConfig {
    /// The IP address and port to listen on for HTTP
    #[serde(default = "default_listen")]
    pub listen: SocketAddr,
    /// The IP address and port for [gRPC](../guides/services.md#grpc). Without it, gRPC is off
    pub grpc_listen: Option<SocketAddr>,
    /// The IP address and port for [metrics](../guides/monitoring.md), which are served without
    /// authentication. Without it, metrics are off
    pub metrics_listen: Option<SocketAddr>,
    /// The URL at which users reach Tenantry. It is the issuer of tokens and the base of every
    /// link and cookie. It may have a path
    pub public_url: PublicUrl,
    /// The folder for the SQLite database, the master key, email that is written to files, and
    /// SQLite resources
    #[serde(default = "default_data_dir")]
    pub data_dir: PathBuf,
    /// The reverse proxies whose `X-Forwarded-For` header is trusted
    #[serde(default)]
    pub trusted_proxies: Vec<IpRange>,
    /// At shutdown, how long running requests and jobs get to finish after the node stops listening
    #[serde(default = "default_shutdown_timeout")]
    pub shutdown_timeout: Span,
    /// After SIGTERM, how long the node keeps accepting requests while `/readyz` fails, so that a
    /// load balancer has time to remove it
    pub shutdown_delay: Option<Span>,
    /// The most requests that a node handles at once. Token checks are counted separately, with
    /// the same limit
    #[serde(default = "default_max_requests")]
    pub max_requests: NonZeroU32,
}

pub fn default_listen() -> SocketAddr {
    ([127, 0, 0, 1], 8080).into()
}

fn default_data_dir() -> PathBuf {
    "data".into()
}

fn default_max_requests() -> NonZeroU32 {
    const { NonZeroU32::new(1024).unwrap() }
}

fn default_shutdown_timeout() -> Span {
    Span(TimeDelta::seconds(25))
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretsConfig {
    /// The key that protects all stored secrets: at least 32 random characters. Without it, the
    /// key is read from `data_dir/master.key`, which bootstrap creates
    pub master_key: Option<Secret>,
}

impl Config {
    pub fn database_location(&self) -> Location {
        self.database.location(&self.server.data_dir)
    }

    pub(crate) fn identity(&self) -> identity::Settings<'_> {
        identity::Settings {
            tiers: self.tiers.clone(),
            system_admins: self.system_admins,
            keys: self.keys,
            claims: self.claims.clone(),
            clients: &self.clients,
            tenant_clients: self.tenant_clients.clone(),
            dns_server: self.network.dns_server,
            offers_signup: !self.signup.plans(&self.tiers).is_empty(),
        }
    }

    /// Validates every section, reads the secrets, and makes relative paths absolute.
    fn check(&mut self, checker: &mut Checker) {
        checker.path(&mut self.server.data_dir);
        if let Some(key) = checker.secret("secrets.master_key", self.secrets.master_key.as_mut())
            && let Err(problem) = SealingKey::new(key)
        {
            checker.problem("secrets.master_key", problem);
        }
        self.database.check(checker);
        self.branding.check(checker);
        self.mail.check(checker);
        self.billing.check(checker);
        self.tiers.check(checker);
        self.resources.check(checker, &self.tiers, &self.server.data_dir);
        self.clients.check(checker);
        self.gateway.check(checker, &self.clients, |name| {
            self.resources.in_order().iter().any(|(resource, _)| *resource == name)
        });
        self.claims.check(checker);
        self.keys.check(checker);
        self.audit.check(checker);
        self.tracing.check(checker);
    }
}
