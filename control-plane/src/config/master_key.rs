//! Finds, creates and rotates the master key.
//!
//! The master key encrypts the data key, which is stored in the database and encrypts every other
//! secret. It comes from `secrets.master_key` in the config, or else from a file in the data
//! folder, which bootstrap creates.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use foundation::db::Db;
use foundation::installation::Installation;
use foundation::secrets::{SealingKey, random_token};

use super::Config;
use crate::private_files::{self, Creation};

/// The file that holds the key if the config does not.
pub fn default_path(config: &Config) -> PathBuf {
    config.server.data_dir.join("master.key")
}

/// Returns `None` if the config has no key and the key file does not exist.
pub fn find(config: &Config) -> Result<Option<SealingKey>> {
    let path = default_path(config);
    let key_text = match &config.secrets.master_key {
        Some(secret) => secret.expose().to_owned(),
        None => match std::fs::read_to_string(&path) {
            Ok(text) => text,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error).context(format!("cannot read {}", path.display())),
        },
    };
    Ok(Some(parse(&key_text, &path)?))
}

/// Like [`find`], but a missing key is an error.
pub fn require(config: &Config) -> Result<SealingKey> {
    find(config)?.with_context(|| {
        format!(
            "the data is sealed with a master key, but {} is missing; put that file back, \
             or point secrets.master_key at the key",
            default_path(config).display()
        )
    })
}

/// Writes a random key to the key file, unless that file exists.
pub fn create(config: &Config) -> Result<Creation> {
    private_files::create_folder(&config.server.data_dir)?;
    write_random_key(&default_path(config))
}

/// Returns a random key that is stored nowhere, for a dry run of bootstrap.
pub fn temporary() -> Result<SealingKey> {
    SealingKey::new(&random_token()).map_err(|problem| anyhow!(problem))
}

/// Encrypts the data key under the key in `new_key_file`. If that file does not exist, it is
/// created with a random key.
pub async fn rotate(config: &Config, db: &Db, new_key_file: &Path) -> Result<()> {
    let old_key = require(config)?;
    let installation = Installation::find(db).await?.context("bootstrap has not run")?;

    if !new_key_file.exists() {
        write_random_key(new_key_file)?;
    }
    let key_text = std::fs::read_to_string(new_key_file)
        .with_context(|| format!("cannot read {}", new_key_file.display()))?;
    let new_key = parse(&key_text, new_key_file)?;
    if installation.data_key(&new_key).is_ok() {
        bail!("{} holds the master key already", new_key_file.display());
    }

    let mut tx = db.begin().await?;
    installation.rotate(&mut tx, &old_key, &new_key).await?;
    tx.commit().await?;
    Ok(())
}

fn write_random_key(path: &Path) -> Result<Creation> {
    private_files::create(path, &format!("{}\n", random_token()))
}

fn parse(key_text: &str, path: &Path) -> Result<SealingKey> {
    SealingKey::new(key_text).map_err(|problem| anyhow!("{}: {problem}", path.display()))
}
