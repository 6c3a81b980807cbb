//! Writes files and folders that only their owner can read, because they hold secrets.
//!
//! A file is written under a temporary name and then put in place, so that a crash never leaves
//! half of it behind.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The outcome of [`create`].
#[derive(Clone, Copy, PartialEq)]
pub enum Creation {
    Created,
    /// The existing file was left as it is.
    AlreadyExists,
}

/// Creates a folder and its parents, unless they exist.
pub fn create_folder(path: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.with_context(|| format!("cannot create {}", path.display()))
}

/// Creates a file with `text` in it, unless the file exists.
pub fn create(path: &Path, text: &str) -> Result<Creation> {
    match write_and_link(path, text) {
        Ok(()) => Ok(Creation::Created),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(Creation::AlreadyExists),
        Err(error) => Err(error).with_context(|| format!("cannot write {}", path.display())),
    }
}

fn write_and_link(path: &Path, text: &str) -> io::Result<()> {
    let temporary = temporary_path(path);
    let mut file = open_new(&temporary)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;

    // Unlike a rename, a hard link fails if another process has just created the file.
    let linked = std::fs::hard_link(&temporary, path);
    std::fs::remove_file(&temporary)?;
    linked?;
    sync_parent_folder(path)
}

/// Creates or replaces a file with what `write` writes. If `write` fails, `path` is not changed.
pub async fn replace<T>(path: &Path, write: impl AsyncFnOnce(&File) -> Result<T>) -> Result<T> {
    let temporary = temporary_path(path);
    let write_and_rename = async {
        let file = open_new(&temporary)?;
        let value = write(&file).await?;
        file.sync_all()?;
        std::fs::rename(&temporary, path)?;
        sync_parent_folder(path)?;
        anyhow::Ok(value)
    };

    let result = write_and_rename.await;
    if result.is_err() {
        std::fs::remove_file(&temporary).ok();
    }
    result.with_context(|| format!("cannot write {}", path.display()))
}

fn temporary_path(path: &Path) -> PathBuf {
    path.with_extension(format!("{}.tmp", uuid::Uuid::new_v4()))
}

fn open_new(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

/// A new file name survives a power failure only once its folder has been synced.
fn sync_parent_folder(path: &Path) -> io::Result<()> {
    File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()
}
