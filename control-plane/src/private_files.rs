//! Creating files and folders that hold secrets.

use std::fs::{DirBuilder, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

pub fn private_folder(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create {}", path.display()))
}

/// Creates a file that only its owner can read, whole or not at all. Gives false if it exists.
pub fn create_private(path: &Path, text: &str) -> Result<bool> {
    let draft = path.with_extension(format!("{}.tmp", uuid::Uuid::new_v4()));
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        // Unlike a rename, a link never replaces what another process has just written.
        let linked = std::fs::hard_link(&draft, path);
        std::fs::remove_file(&draft).and(linked)?;
        std::fs::File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()
    };
    match write() {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true).with_context(|| format!("cannot write {}", path.display())),
    }
}

/// Has `write` fill a file that only its owner can read, which then takes the place of `path`.
pub async fn replace_private<T>(
    path: &Path,
    write: impl AsyncFnOnce(&std::fs::File) -> Result<T>,
) -> Result<T> {
    let draft = path.with_extension(format!("{}.tmp", uuid::Uuid::new_v4()));
    let written = async {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        let result = write(&file).await?;
        file.sync_all()?;
        std::fs::rename(&draft, path)?;
        std::fs::File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()?;
        anyhow::Ok(result)
    };
    let written = written.await.inspect_err(|_| drop(std::fs::remove_file(&draft)));
    written.with_context(|| format!("cannot write {}", path.display()))
}
