//! The config file: its sections, and the rules that span them.

mod load;
mod overrides;

use std::net::SocketAddr;
use std::path::PathBuf;

use billing_adapter::BillingConfig;
use chrono::TimeDelta;
use foundation::PublicUrl;
use foundation::brand::Brand;
use foundation::config::{Checker, IpRange, Secret, Span};
use foundation::db::{DatabaseConfig, Location};
use foundation::egress::NetworkConfig;
use foundation::http::RateLimitConfig;
use foundation::mail::MailConfig;
use foundation::secrets::SealingKey;
use identity::{
    ClientConfigs, CustomClaims, GatewayConfig, KeysConfig, SystemAdminsConfig, TenantClientsConfig,
};
use onboarding::signup::SignUpConfig;
use provisioning::ResourceConfigs;
use serde::Deserialize;
use tenants::Tiers;

pub use load::ConfigError;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub server: ServerConfig,
    #[serde(default)]
    pub database: DatabaseConfig,
    #[serde(default)]
    pub secrets: SecretsConfig,
    #[serde(default)]
    pub mail: MailConfig,
    #[serde(default)]
    pub billing: BillingConfig,
    #[serde(default)]
    pub network: NetworkConfig,
    #[serde(default)]
    pub rate_limits: RateLimitConfig,
    #[serde(default)]
    pub resources: ResourceConfigs,
    #[serde(default)]
    pub tiers: Tiers,
    #[serde(default)]
    pub clients: ClientConfigs,
    #[serde(default)]
    pub tenant_clients: TenantClientsConfig,
    #[serde(default)]
    pub claims: CustomClaims,
    #[serde(default)]
    pub keys: KeysConfig,
    #[serde(default)]
    pub system_admins: SystemAdminsConfig,
    #[serde(default)]
    pub gateway: GatewayConfig,
    #[serde(default)]
    pub branding: Brand,
    #[serde(default)]
    pub signup: SignUpConfig,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerConfig {
    #[serde(default = "default_listen")]
    pub listen: SocketAddr,
    pub grpc_listen: Option<SocketAddr>,
    pub public_url: PublicUrl,
    #[serde(default = "default_data_dir")]
    pub data_dir: PathBuf,
    #[serde(default)]
    pub trusted_proxies: Vec<IpRange>,
    #[serde(default = "default_shutdown_timeout")]
    pub shutdown_timeout: Span,
}

pub fn default_listen() -> SocketAddr {
    ([127, 0, 0, 1], 8080).into()
}

fn default_data_dir() -> PathBuf {
    "data".into()
}

fn default_shutdown_timeout() -> Span {
    Span(TimeDelta::seconds(25))
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretsConfig {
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
            self.resources.in_order().iter().any(|(own, _)| *own == name)
        });
        self.claims.check(checker);
        self.keys.check(checker);
    }
}
