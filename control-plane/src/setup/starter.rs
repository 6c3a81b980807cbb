//! The starter config that `init` and `dev` write, and the files that it refers to.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::files;

const CONFIG: &str = include_str!("../starter/tenantry.toml");
const MIGRATION: (&str, &str) =
    ("orders/0001_orders.sql", include_str!("../starter/orders/0001_orders.sql"));

/// Gives the files written. It overwrites nothing.
pub fn write(config: &Path) -> Result<Vec<PathBuf>> {
    if config.exists() {
        bail!("{} exists already; edit it, or move it away first", config.display());
    }
    let migration = config.with_file_name(MIGRATION.0);
    let folder = migration.parent().unwrap_or(Path::new("."));
    let mut written = vec![config.to_owned()];
    if !folder.exists() {
        (std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&migration, MIGRATION.1)))
            .with_context(|| format!("cannot write {}", migration.display()))?;
        written.push(migration);
    }
    files::create_private(config, CONFIG)?;
    Ok(written)
}
