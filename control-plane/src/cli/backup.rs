//! `tenantry backup`, `tenantry restore` and `tenantry hold`.

use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use backup::Contents;
use foundation::db::{Db, schema};
use foundation::installation::Installation;
use foundation::secrets::SealingKey;

use super::output::{self, Format};
use crate::app::{self, Hooks};
use crate::config::{Config, master_key};
use crate::private_files;

#[derive(clap::Args)]
pub struct Args {
    /// The backup file
    file: PathBuf,
    #[command(flatten)]
    format: Format,
}

/// A backup needs neither the master key nor an up-to-date schema, so a new binary can make one
/// before it upgrades the database.
pub async fn backup(config: &Config, Args { file, format }: Args) -> Result<()> {
    const NOT_BOOTSTRAPPED: &str =
        "there is nothing to back up: bootstrap has not run on this database";

    require_regular_file(&file)?;
    let name = file.display();
    // Only an earlier backup may be overwritten.
    match backup::is_backup(&file) {
        Ok(true) => {}
        Ok(false) => bail!("{name} exists and is not a backup; choose another name"),
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => bail!("cannot use {name}: {error}"),
    }

    let location = config.database_location();
    ensure!(!location.is_missing(), NOT_BOOTSTRAPPED);
    let db = app::open_database(&location, &Hooks::default()).await?;
    let has_tables = schema::pending(&db).await?.len() < schema::all().len();
    ensure!(has_tables, NOT_BOOTSTRAPPED);

    let contents = private_files::replace(&file, async |output| {
        backup::write(&db, BufWriter::new(output)).await
    })
    .await?;
    db.close().await;

    format.print(&contents, |contents| {
        format!(
            "Wrote {name}: {}.\n\nIt holds {}.\nIt lacks {}.",
            summary(contents),
            backup::HOLDS,
            backup::LACKS
        )
    })
}

pub async fn restore(config: &Config, Args { file, format }: Args) -> Result<()> {
    require_regular_file(&file)?;
    let not_restored = || format!("nothing was restored from {}", file.display());
    backup::verify(&file).with_context(not_restored)?;
    let key = master_key::require(config).with_context(not_restored)?;

    private_files::create_folder(&config.server.data_dir)?;
    let db = app::open_database(&config.database_location(), &Hooks::default()).await?;
    let contents = restore_and_hold(&db, &file, &key).await.with_context(not_restored)?;
    db.close().await;

    format.print(&contents, |contents| {
        format!("Restored {}.\n\n{}", summary(contents), steps_after_restore())
    })
}

/// The rows and the hold are committed together, so no job ever runs on the old data unchecked.
async fn restore_and_hold(db: &Db, file: &Path, master_key: &SealingKey) -> Result<Contents> {
    let (mut tx, contents) = backup::restore(db, file).await?;

    // This fails if the backup was made under another master key.
    let installation = Installation::find(&tx).await?.context("it holds no installation")?;
    installation.data_key(master_key)?;

    provisioning::hold_after_restore(&mut tx).await?;
    tx.commit().await?;
    Ok(contents)
}

/// Sets the hold on a database that was restored with another tool, such as a disk snapshot.
pub async fn hold(config: &Config) -> Result<()> {
    let cx = app::open_installation(config, &Hooks::default()).await?;
    let mut tx = cx.db.begin().await?;
    provisioning::hold_after_restore(&mut tx).await?;
    tx.commit().await?;
    cx.db.close().await;
    output::print_text(&steps_after_restore())
}

fn steps_after_restore() -> String {
    format!(
        "The installation is held. {}\n\n\
         1. Stop the installation that the backup came from, if that still runs.\n\
         2. Run `tenantry serve`.\n\
         3. Run `tenantry reconcile` to see what has changed since the backup.\n\
         4. Run `tenantry reconcile --release` to catch up with that, and end the hold.",
        foundation::hold::EFFECT
    )
}

/// A pipe cannot be used: `backup` renames its file into place, and `restore` reads its file twice.
fn require_regular_file(file: &Path) -> Result<()> {
    let is_stream = file == "-" || file.starts_with("/dev/stdout");
    let is_special = file.metadata().is_ok_and(|metadata| !metadata.is_file());
    if is_stream || is_special {
        bail!("{} is not a regular file; a pipe or a folder cannot be used", file.display());
    }
    Ok(())
}

fn summary(contents: &Contents) -> String {
    let counts = ["tenants", "accounts", "events"]
        .map(|table| format!("{table}: {}", contents.rows.get(table).unwrap_or(&0)));
    let time = output::timestamp(contents.header.created_at);
    format!("the state of {time} ({})", counts.join(", "))
}
