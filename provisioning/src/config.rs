//! The `[resources.NAME]` sections of the config.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use foundation::config::Checker;
use serde::Deserialize;
use tenants::{Placement, Tiers};

use crate::DriverKind;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ResourceConfig {
    pub driver: DriverKind,
    /// A folder of `NNNN_name.sql` files.
    pub migrations: Option<PathBuf>,
    /// Where the SQLite files go.
    #[serde(default)]
    pub folder: PathBuf,
}

#[derive(Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct ResourceConfigs(BTreeMap<String, ResourceConfig>);

impl ResourceConfigs {
    pub fn iter(&self) -> impl Iterator<Item = (&str, &ResourceConfig)> {
        self.0.iter().map(|(name, config)| (name.as_str(), config))
    }

    pub fn check(&mut self, checker: &mut Checker, tiers: &Tiers, data_dir: &Path) {
        for (name, config) in &mut self.0 {
            checker.name("resources", name);
            if config.folder.as_os_str().is_empty() {
                config.folder = data_dir.join("resources").join(name);
            }
            checker.path(&mut config.folder);
            if let Some(folder) = &mut config.migrations {
                checker.path(folder);
                if !folder.is_dir() {
                    let problem = format!("there is no folder {}", folder.display());
                    checker.problem(format!("resources.{name}.migrations"), problem);
                }
            }
        }
        for (tier_name, tier) in tiers.iter() {
            for (name, placement) in &tier.resources {
                if let Err(problem) = self.allows(name, *placement) {
                    checker.problem(format!("tiers.{tier_name}.resources.{name}"), problem);
                }
            }
        }
    }

    fn allows(&self, name: &str, placement: Placement) -> Result<(), String> {
        let Some(config) = self.0.get(name) else {
            let nearest = foundation::text::nearest(name, self.0.keys().map(String::as_str));
            let hint =
                nearest.map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
            return Err(format!("there is no [resources.{name}]{hint}"));
        };
        if config.driver == DriverKind::Sqlite && placement == Placement::Bridge {
            return Err("SQLite has no schemas, so its placement is pool or silo".to_owned());
        }
        Ok(())
    }
}
