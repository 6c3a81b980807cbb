//! Where the master key comes from: the config, or a file that bootstrap makes.

use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use foundation::secrets::{MasterKey, random_token};

use crate::config::Config;
use crate::files;

pub fn file(config: &Config) -> PathBuf {
    config.server.data_dir.join("master.key")
}

pub fn find(config: &Config) -> Result<Option<MasterKey>> {
    let path = file(config);
    let material = match &config.secrets.master_key {
        Some(secret) => secret.expose().to_owned(),
        None => match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        },
    };
    MasterKey::new(&material).map(Some).map_err(|problem| anyhow!("{}: {problem}", path.display()))
}

pub fn require(config: &Config) -> Result<MasterKey> {
    find(config)?.with_context(|| {
        format!(
            "the database was bootstrapped with a master key, but {} is missing; restore that \
             file, or point secrets.master_key at the key",
            file(config).display()
        )
    })
}

/// Gives whether this call made the file.
pub fn create(config: &Config) -> Result<bool> {
    files::private_folder(&config.server.data_dir)?;
    files::create_private(&file(config), &format!("{}\n", random_token()))
}

/// For a dry run.
pub fn throwaway() -> Result<MasterKey> {
    MasterKey::new(&random_token()).map_err(|problem| anyhow!(problem))
}
