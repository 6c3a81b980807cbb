//! The `[resources.NAME]` sections of the config.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use chrono::TimeDelta;
use foundation::config::{Checker, Secret, Span};
use schemars::JsonSchema;
use serde::Deserialize;
use tenants::{Placement, Tier, Tiers};
use webhooks::SigningSecret;

use crate::DriverKind;
use crate::DriverKind::{Command, Postgres, Sqlite, Webhook};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30 * 60);
const DEFAULT_KEEP_DATABASES: TimeDelta = TimeDelta::days(7);

// One struct serves every driver, since a tagged enum would lose the line of a mistake.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResourceConfig {
    /// [A database](databases.md) or [your own provisioner](provisioners.md)
    pub driver: DriverKind,
    /// Resources that are made first, removed last, and whose outputs it is given
    #[serde(default)]
    pub depends_on: Vec<String>,
    /// Its pool is made by the first tenant that needs it, not by bootstrap
    #[serde(default)]
    pub lazy: bool,
    /// How long an instance is [retained](retention.md) after a tenant has left it; by default `7d`
    /// for a database and `0s` for your own provisioner
    keep_removed: Option<Span>,

    /// Databases: a folder of `NNNN_name.sql` files
    pub migrations: Option<PathBuf>,
    /// Databases: tables without a `tenant_id` that hold no tenant's data, and so are never moved
    #[serde(default)]
    pub shared_tables: Vec<String>,
    /// `sqlite`: where the files go; by default `data_dir/resources/NAME`
    #[serde(default)]
    pub folder: PathBuf,
    /// `postgres`: trusted extensions to install first
    #[serde(default)]
    pub extensions: Vec<String>,
    /// `postgres`: each `host:port` that `url` once led to, and that holds nothing any more
    #[serde(default)]
    pub former_servers: Vec<String>,

    /// `postgres`: the server, as a role with `CREATEDB` and `CREATEROLE`. `webhook`: where
    /// requests go
    pub url: Option<Secret>,
    /// `webhook`: signs the requests
    pub secret: Option<Secret>,
    /// `command`: the program and its arguments
    #[serde(default)]
    pub command: Vec<String>,
    /// `command`: the program's variables
    #[serde(default)]
    pub env: BTreeMap<String, Secret>,
    /// Your own provisioner: how long it may take; by default `30m`
    timeout: Option<Span>,
    /// Your own provisioner: a label for [rollouts](provisioning.md#rollouts); by default `1`
    pub version: Option<String>,
    /// Your own provisioner: it is also called for each tenant that joins or leaves the pool
    #[serde(default)]
    pub per_tenant: bool,
    /// The config's folder, where commands run.
    #[serde(skip)]
    pub working_folder: PathBuf,
}

impl ResourceConfig {
    pub fn timeout(&self) -> Duration {
        self.timeout.map_or(DEFAULT_TIMEOUT, Span::to_std)
    }

    pub fn keep_removed(&self) -> Span {
        let default =
            if self.driver.is_custom() { TimeDelta::zero() } else { DEFAULT_KEEP_DATABASES };
        self.keep_removed.unwrap_or(Span(default))
    }

    fn check(&mut self, checker: &mut Checker, name: &str, data_dir: &Path) {
        let key = |key: &str| format!("resources.{name}.{key}");
        // Each key, whether it is given, the drivers that take it and whether they need it.
        let keys: [(&str, bool, &[DriverKind], bool); 12] = [
            ("migrations", self.migrations.is_some(), &[Sqlite, Postgres], false),
            ("shared_tables", !self.shared_tables.is_empty(), &[Sqlite, Postgres], false),
            ("folder", !self.folder.as_os_str().is_empty(), &[Sqlite], false),
            ("extensions", !self.extensions.is_empty(), &[Postgres], false),
            ("former_servers", !self.former_servers.is_empty(), &[Postgres], false),
            ("url", self.url.is_some(), &[Postgres, Webhook], true),
            ("secret", self.secret.is_some(), &[Webhook], true),
            ("command", !self.command.is_empty(), &[Command], true),
            ("env", !self.env.is_empty(), &[Command], false),
            ("timeout", self.timeout.is_some(), &[Command, Webhook], false),
            ("version", self.version.is_some(), &[Command, Webhook], false),
            ("per_tenant", self.per_tenant, &[Command, Webhook], false),
        ];
        for (name, given, drivers, required) in keys {
            match (given, drivers.contains(&self.driver)) {
                (true, false) => {
                    checker.problem(key(name), format!("is not for the {} driver", self.driver))
                }
                (false, true) if required => checker.problem(key(name), "is required"),
                _ => {}
            }
        }

        self.working_folder = checker.folder().to_owned();
        if self.folder.as_os_str().is_empty() {
            self.folder = data_dir.join("resources").join(name);
        }
        checker.path(&mut self.folder);
        if let Some(folder) = &mut self.migrations {
            checker.path(folder);
            if !folder.is_dir() {
                checker
                    .problem(key("migrations"), format!("there is no folder {}", folder.display()));
            }
        }
        let schemes =
            if self.driver == Postgres { ["postgres", "postgresql"] } else { ["https", "http"] };
        if let Some(url) = checker.secret(&key("url"), self.url.as_mut())
            && !url::Url::parse(url)
                .is_ok_and(|url| schemes.contains(&url.scheme()) && url.has_host())
        {
            checker
                .problem(key("url"), format!("must be a URL such as {}://host/path", schemes[0]));
        }
        if let Some(Err(problem)) =
            checker.secret(&key("secret"), self.secret.as_mut()).map(SigningSecret::parse)
        {
            checker.problem(key("secret"), problem);
        }
        for (variable, value) in &mut self.env {
            checker.secret(&key(&format!("env.{variable}")), Some(value));
        }
        if self.timeout() < Duration::from_secs(1) {
            checker.problem(key("timeout"), "must be at least 1s");
        }
        if let Some(Err(problem)) = self.version.as_deref().map(crate::rollouts::check_version) {
            checker.problem(key("version"), problem);
        }
    }
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ResourceConfigs(BTreeMap<String, ResourceConfig>);

impl ResourceConfigs {
    /// Each resource after those it depends on. One that waits for itself is left out.
    pub fn in_order(&self) -> Vec<(&str, &ResourceConfig)> {
        let mut waiting: Vec<_> =
            self.0.iter().map(|(name, config)| (name.as_str(), config)).collect();
        let mut ordered: Vec<(&str, _)> = Vec::new();
        let can_follow = |ordered: &[(&str, _)], config: &ResourceConfig| {
            let placed = |name: &String| ordered.iter().any(|(earlier, _)| earlier == name);
            config.depends_on.iter().all(|name| placed(name) || !self.0.contains_key(name))
        };
        while let Some(next) = waiting.iter().position(|(_, config)| can_follow(&ordered, config)) {
            ordered.push(waiting.remove(next));
        }
        ordered
    }

    pub fn check(&mut self, checker: &mut Checker, tiers: &Tiers, data_dir: &Path) {
        for (name, config) in &mut self.0 {
            checker.name("resources", name);
            config.check(checker, name, data_dir);
        }
        let ordered = self.in_order();
        for (name, config) in &self.0 {
            let key = format!("resources.{name}.depends_on");
            if ordered.iter().all(|(placed, _)| placed != name) {
                checker.problem(&key, "leads to a circle of resources that wait for each other");
            }
            for problem in config.depends_on.iter().filter_map(|needed| self.find(needed).err()) {
                checker.problem(&key, problem);
            }
        }
        for (tier_name, tier) in tiers.iter() {
            for (name, placement) in &tier.resources {
                if let Err(problem) = self.allows(tier, name, *placement) {
                    checker.problem(format!("tiers.{tier_name}.resources.{name}"), problem);
                }
            }
        }
    }

    fn find(&self, name: &str) -> Result<&ResourceConfig, String> {
        self.0.get(name).ok_or_else(|| {
            let nearest = foundation::text::nearest(name, self.0.keys().map(String::as_str));
            let hint =
                nearest.map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
            format!("there is no [resources.{name}]{hint}")
        })
    }

    fn allows(&self, tier: &Tier, name: &str, placement: Placement) -> Result<(), String> {
        let config = self.find(name)?;
        if config.driver == Sqlite && placement == Placement::Bridge {
            return Err("SQLite has no schemas, so its placement is pool or silo".to_owned());
        }
        for (needed, other) in config.depends_on.iter().filter_map(|n| self.0.get_key_value(n)) {
            return Err(match (placement, tier.resources.get(needed)) {
                (_, None) => format!("depends on {needed}, which this tier lacks"),
                (Placement::Pool, Some(Placement::Bridge | Placement::Silo)) => {
                    format!("a pool cannot depend on one tenant's {needed}")
                }
                (Placement::Pool, _) if other.lazy && !config.lazy => {
                    format!("depends on the lazy {needed}, so it must be lazy too")
                }
                _ => continue,
            });
        }
        Ok(())
    }
}
