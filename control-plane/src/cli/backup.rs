//! `backup`, `restore` and `hold`.

use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use backup::Contents;
use foundation::db::schema;
use foundation::installation::Installation;

use super::output::{self, Format};
use crate::app::{self, Hooks};
use crate::config::Config;
use crate::{files, master_key};

#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
    #[command(flatten)]
    format: Format,
}

/// Needs neither the master key nor an up-to-date schema, so that it works before an upgrade.
pub async fn backup(config: &Config, Args { file, format }: Args) -> Result<()> {
    refuse_stream(&file)?;
    let (name, location) = (file.display(), config.database_location());
    match backup::is_backup(&file) {
        Ok(false) => bail!("{name} exists and is not a backup; choose another name"),
        Err(error) if error.kind() != ErrorKind::NotFound => bail!("cannot use {name}: {error}"),
        _ => {}
    }
    let nothing = "there is nothing to back up: bootstrap has not run on this database";
    ensure!(!location.is_missing(), nothing);
    let db = app::open_database(&location, &Hooks::default()).await?;
    ensure!(schema::pending(&db).await?.len() < schema::all().len(), nothing);
    let written =
        files::replace_private(&file, async |to| backup::write(&db, BufWriter::new(to)).await);
    let contents = written.await?;
    db.close().await;
    format.print(&contents, |contents| {
        let (holds, lacks) = (backup::HOLDS, backup::LACKS);
        format!("Wrote {name}: {}.\n\nIt holds {holds}.\nIt lacks {lacks}.", summary(contents))
    })
}

pub async fn restore(config: &Config, Args { file, format }: Args) -> Result<()> {
    refuse_stream(&file)?;
    let refused = || format!("nothing was restored from {}", file.display());
    backup::verify(&file).with_context(refused)?;
    let key = master_key::require(config).with_context(refused)?;
    files::private_folder(&config.server.data_dir)?;
    let db = app::open_database(&config.database_location(), &Hooks::default()).await?;
    let restored = async {
        let (mut tx, contents) = backup::restore(&db, &file).await?;
        let installation = Installation::find(&tx).await?.context("it holds no installation")?;
        installation.data_key(&key)?;
        provisioning::hold_after_restore(&mut tx).await?;
        anyhow::Ok(tx.commit().await.map(|()| contents)?)
    };
    let contents = restored.await.with_context(refused)?;
    db.close().await;
    format
        .print(&contents, |contents| format!("Restored {}.\n\n{}", summary(contents), next_steps()))
}

/// For a database that was restored by other means, such as a snapshot.
pub async fn hold(config: &Config) -> Result<()> {
    let cx = app::open_installation(config, &Hooks::default()).await?;
    let mut tx = cx.db.begin().await?;
    provisioning::hold_after_restore(&mut tx).await?;
    tx.commit().await?;
    cx.db.close().await;
    output::text(&next_steps())
}

fn next_steps() -> String {
    format!(
        "The installation is held. {}\n\n\
         1. Stop the installation that the backup came from, if that still runs.\n\
         2. Run `tenantry serve`.\n\
         3. Run `tenantry reconcile` to see what has changed since the backup.\n\
         4. Run `tenantry reconcile --release` to catch up with that, and end the hold.",
        foundation::hold::EFFECT
    )
}

/// A backup is put in place when complete, and read twice to restore it.
fn refuse_stream(file: &Path) -> Result<()> {
    let is_stream = file == "-"
        || file.starts_with("/dev/stdout")
        || file.metadata().is_ok_and(|found| !found.is_file());
    ensure!(!is_stream, "{} is not a regular file; a pipe or a folder will not do", file.display());
    Ok(())
}

fn summary(Contents { header, rows }: &Contents) -> String {
    let of = |table: &str| format!("{table}: {}", rows.get(table).unwrap_or(&0));
    let counts = ["tenants", "accounts", "events"].map(of).join(", ");
    format!("the state of {} ({counts})", output::time(header.created_at))
}
