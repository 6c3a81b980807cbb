//! Where the master key comes from: the config, or a file that bootstrap makes.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use foundation::db::Db;
use foundation::installation::Installation;
use foundation::secrets::{SealingKey, random_token};

use crate::config::Config;
use crate::files;

pub fn file(config: &Config) -> PathBuf {
    config.server.data_dir.join("master.key")
}

pub fn find(config: &Config) -> Result<Option<SealingKey>> {
    let path = file(config);
    let material = match &config.secrets.master_key {
        Some(secret) => secret.expose().to_owned(),
        None => match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        },
    };
    SealingKey::new(&material).map(Some).map_err(|problem| anyhow!("{}: {problem}", path.display()))
}

pub fn require(config: &Config) -> Result<SealingKey> {
    find(config)?.with_context(|| {
        format!(
            "the data is sealed with a master key, but {} is missing; put that file back, \
             or point secrets.master_key at the key",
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
pub fn throwaway() -> Result<SealingKey> {
    SealingKey::new(&random_token()).map_err(|problem| anyhow!(problem))
}

/// Makes the key in `path` the master key. A new one is written there if there is no such file.
pub async fn rotate(config: &Config, db: &Db, path: &Path) -> Result<()> {
    let (old, name) = (require(config)?, path.display());
    let installation = Installation::find(db).await?.context("bootstrap has not run")?;
    if !path.exists() {
        files::create_private(path, &format!("{}\n", random_token()))?;
    }
    let material = std::fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
    let new = SealingKey::new(&material).map_err(|problem| anyhow!("{name}: {problem}"))?;
    anyhow::ensure!(installation.data_key(&new).is_err(), "{name} holds the master key already");
    let mut tx = db.begin().await?;
    installation.rotate(&mut tx, &old, &new).await?;
    Ok(tx.commit().await?)
}
