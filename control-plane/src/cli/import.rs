//! `tenantry tenant import` and `tenantry user import`.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use foundation::http::MAX_UPLOAD_BYTES;
use onboarding::import::{Import, ImportOptions, ImportStatus, Problem};
use reqwest::Method;
use serde::Serialize;

use super::client::Client;
use super::output::{self, Format};
use super::progress::Watch;
use crate::config::ConfigError;

/// A smaller import is over before its progress could be read.
const PROGRESS_FROM_ROWS: i64 = 1000;

#[derive(clap::Subcommand)]
pub enum UserCommand {
    /// Import a tenant's users, with their password hashes
    Import {
        /// Its id or slug
        #[arg(long)]
        tenant: String,
        #[command(flatten)]
        args: Args,
    },
}

#[derive(clap::Args)]
pub struct Args {
    /// CSV, JSON or JSON Lines; - reads standard input
    file: PathBuf,
    /// Report every problem, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Write the good rows even if others are wrong
    #[arg(long)]
    skip_invalid: bool,
    /// Mail an invitation to those who bring no password
    #[arg(long)]
    invite: bool,
    /// The code page of a file that is not Unicode, such as windows-1250
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    import: Import,
    problems: Vec<Problem>,
}

pub async fn users(UserCommand::Import { tenant, args }: UserCommand) -> Result<()> {
    let client = &mut Client::connect().await?;
    let route = format!("/tenants/{}/imports", client.tenant_id(&tenant).await?);
    run(client, &route, args).await
}

fn read(path: &PathBuf) -> Result<Vec<u8>> {
    let wrong = |why: String| ConfigError(format!("{}: {why}", path.display()));
    let source: Box<dyn Read> = match path.as_os_str() == "-" {
        true => Box::new(std::io::stdin()),
        false => Box::new(std::fs::File::open(path).map_err(|error| wrong(error.to_string()))?),
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_UPLOAD_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| wrong(error.to_string()))?;
    if bytes.len() > MAX_UPLOAD_BYTES {
        bail!("{} is larger than the limit of 64 MiB; split it", path.display());
    }
    Ok(bytes)
}

pub async fn run(client: &mut Client, route: &str, args: Args) -> Result<()> {
    let Args { file, dry_run, skip_invalid, invite, encoding, format } = args;
    let (options, mut watch) =
        (ImportOptions { dry_run, skip_invalid, invite, encoding }, Watch::new());
    watch.doing(format!("Sending {}", file.display()));
    let request =
        client.request(Method::POST, route).query(&options).timeout(Duration::from_secs(900));
    let mut import: Import = client.send(request.body(read(&file)?)).await?;
    if let Some(sample) = &import.reading.sample {
        watch.say_once(format!(
            "Read as {}, as in \"{sample}\". If that is wrong, give --encoding.",
            import.reading.encoding
        ));
    }
    let ignored = Vec::from_iter(import.reading.ignored_columns.iter().cloned());
    if !ignored.is_empty() {
        watch.say_once(format!("Ignored columns: {}", ignored.join(", ")));
    }
    let route = format!("/imports/{}", import.id);
    while import.finished_at.is_none() {
        let Import { status, done, total, .. } = import;
        watch.doing(format!("{status} {done} of {total} rows"));
        if total >= PROGRESS_FROM_ROWS {
            watch.say_once(format!("{status}: {}%", done * 10 / total * 10));
        }
        import.error.into_iter().for_each(|error| watch.say_once(format!("waiting: {error}")));
        import = watch.poll(client, &route).await.context("the import goes on at the server")?;
    }
    drop(watch);
    let problems = client.list(&format!("{route}/problems"), &(), None).await?.items;
    let outcome = Outcome { import, problems };
    format.print(&outcome, describe)?;
    match outcome.import {
        Import { error: Some(error), .. } => bail!("{error}"),
        Import { status: ImportStatus::Refused, .. } if dry_run => bail!("some rows are wrong"),
        Import { status: ImportStatus::Refused, .. } => {
            bail!("nothing was written; mend the rows, or leave them out with --skip-invalid")
        }
        Import { invalid: 1.., .. } if !skip_invalid => bail!("some rows did not get through"),
        _ => Ok(()),
    }
}

fn describe(Outcome { import, problems }: &Outcome) -> String {
    let Import { total, created, existing, invalid, .. } = import;
    let verb = if import.options.dry_run { "to create" } else { "created" };
    let summary = format!(
        "Rows: {total}. {created} {verb}, {existing} there already, {invalid} with problems."
    );
    if problems.is_empty() {
        return summary;
    }
    let rows = problems.iter().map(|Problem { row, column, message, .. }| {
        [
            row.to_string(),
            output::or_dash(Some(column).filter(|name| !name.is_empty())),
            message.clone(),
        ]
    });
    format!("{}\n\n{summary}", output::headed_table(["ROW", "COLUMN", "PROBLEM"], rows))
}
