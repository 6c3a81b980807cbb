//! `tenantry tenant import` and `tenantry user import`: upload a file, and report on its rows.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use foundation::http::MAX_UPLOAD_BYTES;
use onboarding::import::{Import, ImportOptions, ImportStatus, Problem};
use reqwest::Method;
use serde::Serialize;

use super::client::Client;
use super::output::{self, Format};
use super::progress::Poller;
use crate::config::ConfigError;

/// A smaller import ends too quickly for lines of progress to be useful.
const MIN_ROWS_FOR_PROGRESS: i64 = 1000;
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(900);

#[derive(clap::Subcommand)]
pub enum UserCommand {
    /// Import a tenant's users, with their password hashes
    Import {
        /// The tenant's id or slug
        #[arg(long)]
        tenant: String,
        #[command(flatten)]
        args: Args,
    },
}

#[derive(clap::Args)]
pub struct Args {
    /// A CSV, JSON or JSON Lines file, or - for standard input
    file: PathBuf,
    /// Report every problem, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Import the valid rows even if other rows are invalid
    #[arg(long)]
    skip_invalid: bool,
    /// Email an invitation to each user whose row has no password
    #[arg(long)]
    invite: bool,
    /// The encoding of a file that is not Unicode, such as windows-1250
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// What `--json` prints.
#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    import: Import,
    problems: Vec<Problem>,
}

pub async fn run_user_command(UserCommand::Import { tenant, args }: UserCommand) -> Result<()> {
    let client = &mut Client::connect().await?;
    let tenant_id = client.resolve_tenant(&tenant).await?;
    run(client, &format!("/tenants/{tenant_id}/imports"), args).await
}

/// Uploads the file to `route`, waits for the import to finish, and prints the result.
pub async fn run(client: &mut Client, route: &str, args: Args) -> Result<()> {
    let Args { file, dry_run, skip_invalid, invite, encoding, format } = args;
    let options = ImportOptions { dry_run, skip_invalid, invite, encoding };

    let mut poller = Poller::new();
    poller.set_status(format!("Sending {}", file.display()));
    let request = client.request(Method::POST, route).query(&options).timeout(UPLOAD_TIMEOUT);
    let import: Import = client.send(request.body(read_file(&file)?)).await?;
    print_how_file_was_read(&mut poller, &import);

    let route = format!("/imports/{}", import.id);
    let import = wait_until_finished(client, poller, &route, import).await?;
    let problems = client.list(&format!("{route}/problems"), &(), None).await?.items;
    let report = Report { import, problems };
    format.print(&report, describe)?;
    check_success(&report.import, &options)
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |error: std::io::Error| ConfigError(format!("{}: {error}", path.display()));
    let source: Box<dyn Read> = if path.as_os_str() == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path).map_err(unreadable)?)
    };

    // One byte more than the limit is enough to know that the file is too large.
    let mut bytes = Vec::new();
    source.take(MAX_UPLOAD_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > MAX_UPLOAD_BYTES {
        bail!("{} is larger than the limit of 64 MiB; split it", path.display());
    }
    Ok(bytes)
}

/// Shows the encoding if the server had to guess it, and the columns that the server ignores.
fn print_how_file_was_read(poller: &mut Poller, import: &Import) {
    if let Some(sample) = &import.reading.sample {
        poller.print_once(format!(
            "Read as {}, as in \"{sample}\". If that is wrong, give --encoding.",
            import.reading.encoding
        ));
    }
    let ignored: Vec<_> = import.reading.ignored_columns.iter().cloned().collect();
    if !ignored.is_empty() {
        poller.print_once(format!("Ignored columns: {}", ignored.join(", ")));
    }
}

async fn wait_until_finished(
    client: &mut Client,
    mut poller: Poller,
    route: &str,
    mut import: Import,
) -> Result<Import> {
    while import.finished_at.is_none() {
        let Import { status, done, total, .. } = import;
        poller.set_status(format!("{status} {done} of {total} rows"));
        if total >= MIN_ROWS_FOR_PROGRESS {
            // Rounding down to a multiple of ten prints one line for every 10%.
            let percent = done * 10 / total * 10;
            poller.print_once(format!("{status}: {percent}%"));
        }
        if let Some(error) = &import.error {
            poller.print_once(format!("waiting: {error}"));
        }
        import = poller.poll(client, route).await.context("the import goes on at the server")?;
    }
    Ok(import)
}

/// Fails unless every row was imported, or `--skip-invalid` allowed the others to be left out.
fn check_success(import: &Import, options: &ImportOptions) -> Result<()> {
    if let Some(error) = &import.error {
        bail!("{error}");
    }
    if matches!(import.status, ImportStatus::Refused) {
        if options.dry_run {
            bail!("some rows are wrong");
        }
        bail!("nothing was written; fix the rows, or leave them out with --skip-invalid");
    }
    if import.invalid > 0 && !options.skip_invalid {
        bail!("some rows were not imported");
    }
    Ok(())
}

fn describe(Report { import, problems }: &Report) -> String {
    let Import { total, created, existing, invalid, .. } = import;
    let verb = if import.options.dry_run { "to create" } else { "created" };
    let summary = format!(
        "Rows: {total}. {created} {verb}, {existing} there already, {invalid} with problems."
    );
    if problems.is_empty() {
        return summary;
    }

    let rows = problems.iter().map(|Problem { row, column, message, .. }| {
        let column = if column.is_empty() { "-" } else { column.as_str() };
        [row.to_string(), column.to_owned(), message.clone()]
    });
    format!("{}\n\n{summary}", output::table_with_header(["ROW", "COLUMN", "PROBLEM"], rows))
}
