//! `tenantry serve` and `tenantry dev`, which run a node until a signal stops it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use foundation::Email;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{ConfigFile, environment, output};
use crate::app::{App, Hooks};
use crate::config::{Config, default_listen};
use crate::dev::sample_data::{self, SampleData};
use crate::dev::{self, DevInstallation};
use crate::server::node::{self, Node, NodeRole};
use crate::server::telemetry::LogFormat;
use crate::setup::bootstrap::Report;

#[derive(clap::Args)]
pub struct ServeArgs {
    /// Limit this node to one role. By default it has both
    #[arg(long)]
    only: Option<NodeRole>,
    /// The format of the log on stderr
    #[arg(long, env = "TENANTRY_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(clap::Args)]
pub struct DevArgs {
    /// The folder for the config, the database and the emails
    #[arg(long, value_name = "DIR", default_value = ".tenantry")]
    data_dir: PathBuf,
    /// The loopback address and port to listen on
    #[arg(long, value_name = "ADDR", default_value_t = default_listen())]
    listen: SocketAddr,
    /// The system admin's email address
    #[arg(long, value_name = "EMAIL", default_value = "admin@example.com")]
    admin_email: Email,
    /// Add sample tenants with a month of history, if there are no tenants yet
    #[arg(long)]
    sample_data: bool,
}

pub async fn serve(config: Config, args: ServeArgs) -> Result<()> {
    let app = App::open(Arc::new(config), &Hooks::default()).await?;
    let stop = stop_on_signal()?;
    let listener = node::listen(app.config.server.listen).await?;
    Node { app, listener, only: args.only, dev_pages: None }.run(stop).await
}

pub async fn dev(config_file: &ConfigFile, args: DevArgs) -> Result<()> {
    let DevInstallation { node, report, credentials_file } = dev::prepare(
        &args.data_dir,
        config_file.explicit_path.clone(),
        args.listen,
        args.admin_email.clone(),
        environment(),
    )
    .await?;
    if args.sample_data && sample_data::add(&node.app).await? == SampleData::Skipped {
        output::print_text("There are tenants already, so no sample data was added.")?;
    }

    let stop = stop_on_signal()?;
    print_welcome(&args, &report, &credentials_file)?;
    node.run(stop).await
}

fn print_welcome(args: &DevArgs, report: &Report, credentials_file: &Path) -> Result<()> {
    let links = output::table([
        ["  Console".to_owned(), report.console_url.clone()],
        ["  Start page".to_owned(), format!("{}/", report.issuer)],
        ["  For the CLI".to_owned(), format!("source {}", credentials_file.display())],
    ]);
    let data_dir = args.data_dir.display();
    output::print_text(&format!("Tenantry is running, with its data in {data_dir}.\n\n{links}\n"))?;

    if let Some(link) = &report.admin_invitation_url {
        let email = &args.admin_email;
        output::print_text(&format!(
            "Choose a password for {email} with this one-time link:\n\n  {link}\n"
        ))?;
    }
    Ok(())
}

/// Returns a token that the first SIGTERM or SIGINT cancels, which starts a graceful shutdown.
/// A second signal ends the process at once.
fn stop_on_signal() -> Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let stop_for_caller = stop.clone();

    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if stop.is_cancelled() {
                std::process::exit(1);
            }
            tracing::info!("stopping once the work under way has ended");
            stop.cancel();
        }
    });
    Ok(stop_for_caller)
}
