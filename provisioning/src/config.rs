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

// One struct serves every driver. With a tagged enum, serde's errors would lose their line number.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResourceConfig {
    /// [A database](../guides/databases.md) or [your own provisioner](../guides/provisioners.md)
    pub driver: DriverKind,
    /// Resources that this one needs. They are created before it and removed after it, and it
    /// receives their outputs
    #[serde(default)]
    pub depends_on: Vec<String>,
    /// Create the pool when the first tenant needs it, instead of during bootstrap
    #[serde(default)]
    pub lazy: bool,
    /// How long an instance is [retained](../guides/retention.md) after a tenant has left it; by
    /// default `7d` for a database and `0s` for your own provisioner
    keep_removed: Option<Span>,

    /// Databases: a folder of `NNNN_name.sql` files
    pub migrations: Option<PathBuf>,
    /// Databases: tables without a `tenant_id` column that hold no tenant's data, such as a list
    /// of countries. They are never moved
    #[serde(default)]
    pub shared_tables: Vec<String>,
    /// `sqlite`: the folder for the database files; by default `data_dir/resources/NAME`
    #[serde(default)]
    pub folder: PathBuf,
    /// `postgres`: trusted extensions to install before the migrations run
    #[serde(default)]
    pub extensions: Vec<String>,
    /// `postgres`: the `host:port` of each server that `url` pointed to earlier, and that no
    /// longer holds any data
    #[serde(default)]
    pub former_servers: Vec<String>,

    /// `postgres`: the server's URL, with a role that has `CREATEDB` and `CREATEROLE`. `webhook`:
    /// the URL that requests are sent to
    pub url: Option<Secret>,
    /// `webhook`: the secret that signs the requests
    pub secret: Option<Secret>,
    /// `command`: the program and its arguments
    #[serde(default)]
    pub command: Vec<String>,
    /// `command`: the program's environment variables
    #[serde(default)]
    pub env: BTreeMap<String, Secret>,
    /// Your own provisioner: how long one action may take; by default `30m`
    timeout: Option<Span>,
    /// Your own provisioner: a version label for [rollouts](../guides/rollouts.md); by default
    /// `1`
    pub version: Option<String>,
    /// Your own provisioner: also call it for each tenant that joins or leaves the pool
    #[serde(default)]
    pub per_tenant: bool,
    /// The folder of the config file. Commands run there.
    #[serde(skip)]
    pub working_folder: PathBuf,
}

/// A config key that only some drivers accept.
struct DriverKey {
    name: &'static str,
    is_set: bool,
    drivers: &'static [DriverKind],
    is_required: bool,
}

impl DriverKey {
    fn optional(name: &'static str, is_set: bool, drivers: &'static [DriverKind]) -> Self {
        Self { name, is_set, drivers, is_required: false }
    }

    fn required(name: &'static str, is_set: bool, drivers: &'static [DriverKind]) -> Self {
        Self { name, is_set, drivers, is_required: true }
    }
}

impl ResourceConfig {
    /// How long one action of a `command` or `webhook` resource may take.
    pub fn timeout(&self) -> Duration {
        self.timeout.map_or(DEFAULT_TIMEOUT, Span::to_std)
    }

    /// How long an instance is kept after its tenant has left it.
    pub fn keep_removed(&self) -> Span {
        let default =
            if self.driver.is_custom() { TimeDelta::zero() } else { DEFAULT_KEEP_DATABASES };
        self.keep_removed.unwrap_or(Span(default))
    }

    /// Reports this section's problems to `checker`, and resolves its paths and secrets.
    fn check(&mut self, checker: &mut Checker, name: &str, data_dir: &Path) {
        self.check_driver_keys(checker, name);
        self.resolve_paths(checker, name, data_dir);
        self.resolve_secrets(checker, name);

        if self.timeout() < Duration::from_secs(1) {
            checker.problem(full_key(name, "timeout"), "must be at least 1s");
        }
        if let Some(version) = &self.version
            && let Err(problem) = crate::rollouts::check_version(version)
        {
            checker.problem(full_key(name, "version"), problem);
        }
    }

    /// Reports keys that belong to another driver, and required keys that are missing.
    fn check_driver_keys(&self, checker: &mut Checker, name: &str) {
        let databases = &[Sqlite, Postgres];
        let provisioners = &[Command, Webhook];
        let keys = [
            DriverKey::optional("migrations", self.migrations.is_some(), databases),
            DriverKey::optional("shared_tables", !self.shared_tables.is_empty(), databases),
            DriverKey::optional("folder", !self.folder.as_os_str().is_empty(), &[Sqlite]),
            DriverKey::optional("extensions", !self.extensions.is_empty(), &[Postgres]),
            DriverKey::optional("former_servers", !self.former_servers.is_empty(), &[Postgres]),
            DriverKey::required("url", self.url.is_some(), &[Postgres, Webhook]),
            DriverKey::required("secret", self.secret.is_some(), &[Webhook]),
            DriverKey::required("command", !self.command.is_empty(), &[Command]),
            DriverKey::optional("env", !self.env.is_empty(), &[Command]),
            DriverKey::optional("timeout", self.timeout.is_some(), provisioners),
            DriverKey::optional("version", self.version.is_some(), provisioners),
            DriverKey::optional("per_tenant", self.per_tenant, provisioners),
        ];
        for key in keys {
            let is_accepted = key.drivers.contains(&self.driver);
            if key.is_set && !is_accepted {
                let problem = format!("is not for the {} driver", self.driver);
                checker.problem(full_key(name, key.name), problem);
            } else if !key.is_set && is_accepted && key.is_required {
                checker.problem(full_key(name, key.name), "is required");
            }
        }
    }

    fn resolve_paths(&mut self, checker: &mut Checker, name: &str, data_dir: &Path) {
        self.working_folder = checker.folder().to_owned();
        if self.folder.as_os_str().is_empty() {
            self.folder = data_dir.join("resources").join(name);
        }
        checker.path(&mut self.folder);

        if let Some(folder) = &mut self.migrations {
            checker.path(folder);
            if !folder.is_dir() {
                let problem = format!("there is no folder {}", folder.display());
                checker.problem(full_key(name, "migrations"), problem);
            }
        }
    }

    fn resolve_secrets(&mut self, checker: &mut Checker, name: &str) {
        let url_key = full_key(name, "url");
        let schemes =
            if self.driver == Postgres { ["postgres", "postgresql"] } else { ["https", "http"] };
        if let Some(url) = checker.secret(&url_key, self.url.as_mut()) {
            let is_valid = url::Url::parse(url)
                .is_ok_and(|url| schemes.contains(&url.scheme()) && url.has_host());
            if !is_valid {
                let problem = format!("must be a URL such as {}://host/path", schemes[0]);
                checker.problem(url_key, problem);
            }
        }

        let secret_key = full_key(name, "secret");
        if let Some(secret) = checker.secret(&secret_key, self.secret.as_mut())
            && let Err(problem) = SigningSecret::parse(secret)
        {
            checker.problem(secret_key, problem);
        }

        for (variable, value) in &mut self.env {
            checker.secret(&full_key(name, &format!("env.{variable}")), Some(value));
        }
    }
}

fn full_key(resource: &str, key: &str) -> String {
    format!("resources.{resource}.{key}")
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ResourceConfigs(BTreeMap<String, ResourceConfig>);

impl ResourceConfigs {
    /// The resources in dependency order: each comes after those that it depends on.
    ///
    /// A resource that is in a dependency cycle, or depends on one, is left out.
    pub fn in_order(&self) -> Vec<(&str, &ResourceConfig)> {
        let mut waiting: Vec<_> =
            self.0.iter().map(|(name, config)| (name.as_str(), config)).collect();
        let mut ordered: Vec<(&str, &ResourceConfig)> = Vec::new();
        loop {
            // An unknown dependency does not affect the order. `check` reports it.
            let is_satisfied = |dependency: &String| {
                ordered.iter().any(|(name, _)| name == dependency)
                    || !self.0.contains_key(dependency)
            };
            let next =
                waiting.iter().position(|(_, config)| config.depends_on.iter().all(is_satisfied));
            match next {
                Some(index) => ordered.push(waiting.remove(index)),
                None => return ordered,
            }
        }
    }

    /// Checks each resource, the dependencies between resources, and each tier's placements.
    pub fn check(&mut self, checker: &mut Checker, tiers: &Tiers, data_dir: &Path) {
        for (name, config) in &mut self.0 {
            checker.name("resources", name);
            config.check(checker, name, data_dir);
        }

        let ordered = self.in_order();
        for (name, config) in &self.0 {
            let key = full_key(name, "depends_on");
            if ordered.iter().all(|(placed, _)| placed != name) {
                checker.problem(&key, "leads to a circle of resources that wait for each other");
            }
            for dependency in &config.depends_on {
                if let Err(problem) = self.find(dependency) {
                    checker.problem(&key, problem);
                }
            }
        }

        for (tier_name, tier) in tiers.iter() {
            for (name, placement) in &tier.resources {
                if let Err(problem) = self.check_placement(tier, name, *placement) {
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

    /// Checks that `tier` can provide the resource `name` in this placement.
    fn check_placement(&self, tier: &Tier, name: &str, placement: Placement) -> Result<(), String> {
        let config = self.find(name)?;
        if config.driver == Sqlite && placement == Placement::Bridge {
            return Err("SQLite has no schemas, so its placement is pool or silo".to_owned());
        }

        for dependency in &config.depends_on {
            let Some(dependency_config) = self.0.get(dependency) else { continue };
            let Some(&dependency_placement) = tier.resources.get(dependency) else {
                return Err(format!("depends on {dependency}, which this tier lacks"));
            };
            if placement != Placement::Pool {
                continue;
            }
            if dependency_placement != Placement::Pool {
                return Err(format!("a pool cannot depend on one tenant's {dependency}"));
            }
            if dependency_config.lazy && !config.lazy {
                return Err(format!("depends on the lazy {dependency}, so it must be lazy too"));
            }
        }
        Ok(())
    }
}
