//! Writes the starter config and its sample migration, for `tenantry init` and `tenantry dev`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::private_files;

const CONFIG: &str = include_str!("../../starter/tenantry.toml");
const MIGRATION: &str = include_str!("../../starter/orders/0001_orders.sql");
/// Relative to the folder of the config file.
const MIGRATION_PATH: &str = "orders/0001_orders.sql";

/// Returns the paths of the files that it wrote. Existing files are never overwritten.
pub fn write(config_path: &Path) -> Result<Vec<PathBuf>> {
    if config_path.exists() {
        bail!("{} exists already; edit it, or move it away first", config_path.display());
    }
    let mut written = vec![config_path.to_owned()];

    let migration_path = config_path.with_file_name(MIGRATION_PATH);
    let migrations_folder = migration_path.parent().unwrap_or(Path::new("."));
    if !migrations_folder.exists() {
        let failure = || format!("cannot write {}", migration_path.display());
        std::fs::create_dir_all(migrations_folder).with_context(failure)?;
        std::fs::write(&migration_path, MIGRATION).with_context(failure)?;
        written.push(migration_path);
    }

    private_files::create(config_path, CONFIG)?;
    Ok(written)
}
