//! The command line: its commands, its logging and its exit codes.

mod backup;
mod client;
mod confirm;
mod import;
mod installation;
mod lifecycle;
mod outcome;
mod output;
mod progress;
mod reconcile;
mod rehearse;
mod resource;
mod rollout;
mod serve;
mod tenant;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use provisioning::drivers::supervisor;

use crate::config::{Config, ConfigError, reference};
use crate::telemetry::{self, LogFormat};

/// A self-hosted SaaS control plane with its own OpenID Connect provider
#[derive(Parser)]
#[command(name = "tenantry", version, max_term_width = 100)]
struct Cli {
    /// The config file [default: ./tenantry.toml]
    #[arg(long, global = true, env = "TENANTRY_CONFIG", value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try Tenantry: write a starter config, bootstrap and serve on loopback
    Dev(serve::DevArgs),
    /// Write a commented config and the files it refers to
    Init,
    /// Create or update the baseline: schema, keys, first admin, clients and pools
    Bootstrap(installation::BootstrapArgs),
    /// Run a node
    Serve(serve::ServeArgs),
    /// Manage tenants, over the API
    #[command(subcommand, after_help = client::ENVIRONMENT)]
    Tenant(tenant::Command),
    /// Import users, over the API
    #[command(subcommand, after_help = client::ENVIRONMENT)]
    User(import::UserCommand),
    /// Read the resource registry and manage retained resources, over the API
    #[command(subcommand, after_help = client::ENVIRONMENT)]
    Resource(resource::Command),
    /// Update every instance of a resource in waves, over the API
    #[command(subcommand, after_help = client::ENVIRONMENT)]
    Rollout(rollout::Command),
    /// Compare the registry and billing with what exists, over the API; exit with 1 if they differ
    #[command(after_help = client::ENVIRONMENT)]
    Reconcile(reconcile::Args),
    /// Run a tier's provisioners twice for a throwaway tenant, on the installation
    Rehearse(rehearse::Args),
    /// Manage system admins, on the installation
    #[command(subcommand)]
    Admin(installation::AdminCommand),
    /// Rotate the signing keys or the master key, on the installation
    #[command(subcommand)]
    Keys(installation::KeysCommand),
    /// Write the database to a file, while nodes may be running
    Backup(backup::Args),
    /// Fill an empty database, SQLite or PostgreSQL, from a backup
    Restore(backup::Args),
    /// Hold the jobs that can destroy data, after restoring the database by other means
    Hold,
    /// Check the config, database, mail, Stripe, provisioners, clock and public URL
    Doctor(output::Format),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the API's OpenAPI document
    Openapi,
    /// Print the config's JSON schema
    ConfigSchema {
        /// Print a reference for people instead
        #[arg(long)]
        markdown: bool,
    },
}

/// The `--config` option.
struct ConfigFile(Option<PathBuf>);

impl ConfigFile {
    fn path(&self) -> PathBuf {
        self.0.clone().unwrap_or_else(|| "tenantry.toml".into())
    }

    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.path(), &environment())
    }
}

fn environment() -> Vec<(String, String)> {
    let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    std::env::vars_os().filter_map(as_text).collect()
}

pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    if arguments.first().is_some_and(|first| first == supervisor::COMMAND) {
        return supervisor::main(&arguments[1..]).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let Err(error) = start(Cli::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {}", output::printable(&format!("{error:#}")));
    ExitCode::from(if error.is::<ConfigError>() { 2 } else { 1 })
}

fn start(Cli { config, command }: Cli) -> Result<()> {
    let file = ConfigFile(config);
    let (loaded, _telemetry) = match &command {
        Command::Serve(args) => {
            let config = file.load()?;
            let started = telemetry::start(
                "info,sqlx=warn,opentelemetry=warn",
                args.log_format,
                Some(&config.tracing),
            );
            (Some(config), started?)
        }
        _ => (None, telemetry::start("warn", LogFormat::Text, None)?),
    };
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(run(command, file, loaded));
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn run(command: Command, config: ConfigFile, loaded: Option<Config>) -> Result<()> {
    match command {
        Command::Dev(args) => serve::dev(config, args).await,
        Command::Init => installation::init(&config),
        Command::Bootstrap(args) => installation::bootstrap(&config.load()?, args).await,
        Command::Serve(args) => serve::serve(loaded.map_or_else(|| config.load(), Ok)?, args).await,
        Command::Tenant(command) => tenant::run(command).await,
        Command::User(command) => import::users(command).await,
        Command::Resource(command) => resource::run(command).await,
        Command::Rollout(command) => rollout::run(command).await,
        Command::Reconcile(args) => reconcile::run(args).await,
        Command::Rehearse(args) => rehearse::run(config.load()?, args).await,
        Command::Keys(command) => installation::keys(&config.load()?, command).await,
        Command::Admin(command) => installation::admin(&config.load()?, command).await,
        Command::Backup(args) => backup::backup(&config.load()?, args).await,
        Command::Restore(args) => backup::restore(&config.load()?, args).await,
        Command::Hold => backup::hold(&config.load()?).await,
        Command::Doctor(format) => installation::doctor(config.load()?, format).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tenantry", &mut script);
            output::text(&String::from_utf8(script)?)
        }
        Command::ConfigSchema { markdown: true } => output::text(reference::markdown().trim_end()),
        Command::ConfigSchema { markdown: false } => output::json(&reference::schema()),
        Command::Openapi => output::json(&crate::openapi::document()),
    }
}
