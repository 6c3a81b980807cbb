//! Parses the command line, starts logging and the async runtime, and runs the command.
//!
//! There are two kinds of command. `tenant`, `user`, `resource`, `rollout` and `reconcile` call the
//! REST API of a running node. The others read the config file and open the database themselves.
//!
//! The doc comments on commands and flags are their `--help` text and their entry in the manual.

mod backup;
mod client;
mod confirm;
mod import;
mod installation;
mod lifecycle;
mod output;
mod progress;
mod reconcile;
mod rehearse;
mod resource;
mod rollout;
mod serve;
mod tenant;
mod tenant_output;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use provisioning::drivers::supervisor;

use crate::config::{Config, ConfigError, reference};
use crate::server::openapi;
use crate::server::telemetry::{self, LogFormat};

const EXIT_FAILED: u8 = 1;
const EXIT_WRONG_USAGE: u8 = 2;
const SERVE_LOG_FILTER: &str = "info,sqlx=warn,opentelemetry=warn";
const COMMAND_LOG_FILTER: &str = "warn";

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
    /// Try Tenantry on this machine: write a starter config, bootstrap, and serve on loopback
    Dev(serve::DevArgs),
    /// Write a starter config with comments, and the files that it refers to
    Init,
    /// Create or update the database schema, the keys, the first admin, the clients and the pools
    Bootstrap(installation::BootstrapArgs),
    /// Run a node, which serves requests and runs background jobs
    Serve(serve::ServeArgs),
    /// Manage tenants (uses the API)
    #[command(subcommand, after_help = client::ENVIRONMENT_HELP)]
    Tenant(tenant::Command),
    /// Import users (uses the API)
    #[command(subcommand, after_help = client::ENVIRONMENT_HELP)]
    User(import::UserCommand),
    /// List provisioned resources, and purge or revive retained ones (uses the API)
    #[command(subcommand, after_help = client::ENVIRONMENT_HELP)]
    Resource(resource::Command),
    /// Update every instance of a resource, a few at a time (uses the API)
    #[command(subcommand, after_help = client::ENVIRONMENT_HELP)]
    Rollout(rollout::Command),
    /// Compare Tenantry's records of resources and billing with what really exists, and exit with 1
    /// if they differ (uses the API)
    #[command(after_help = client::ENVIRONMENT_HELP)]
    Reconcile(reconcile::Args),
    /// Test a tier's provisioners, by running each action twice for a temporary tenant
    Rehearse(rehearse::Args),
    /// Invite a system admin, or recover a system admin's account
    #[command(subcommand)]
    Admin(installation::AdminCommand),
    /// Rotate the signing keys or the master key
    #[command(subcommand)]
    Keys(installation::KeysCommand),
    /// Write Tenantry's database to a file. Nodes can keep running
    Backup(backup::Args),
    /// Restore a backup into an empty SQLite or PostgreSQL database
    Restore(backup::Args),
    /// Pause the jobs that can destroy data. Run it after restoring the database with another tool
    Hold,
    /// Check the config, database, mail, Stripe, provisioners, clock and public URL
    Doctor(output::Format),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the API's OpenAPI document
    Openapi,
    /// Print the config's JSON schema
    ConfigSchema {
        /// Print the config reference in Markdown instead
        #[arg(long)]
        markdown: bool,
    },
}

/// The `--config` option.
struct ConfigFile {
    /// `None` if neither the option nor its environment variable is set.
    explicit_path: Option<PathBuf>,
}

impl ConfigFile {
    fn path(&self) -> PathBuf {
        self.explicit_path.clone().unwrap_or_else(|| "tenantry.toml".into())
    }

    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(&self.path(), &environment())
    }
}

/// Returns the environment variables that are valid Unicode. `env::vars` would panic on the others.
fn environment() -> Vec<(String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect()
}

pub fn main() -> ExitCode {
    // The command driver starts this binary with a hidden first argument, to supervise a script.
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    if arguments.first().is_some_and(|first| first == supervisor::COMMAND) {
        return match supervisor::main(&arguments[1..]) {
            Ok(()) => ExitCode::SUCCESS,
            Err(_) => ExitCode::FAILURE,
        };
    }

    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", output::printable(&format!("{error:#}")));
            ExitCode::from(if error.is::<ConfigError>() { EXIT_WRONG_USAGE } else { EXIT_FAILED })
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    let config_file = ConfigFile { explicit_path: cli.config };

    // `serve` loads its config early, because the export of traces must start before the runtime.
    let mut preloaded_config = None;
    let _telemetry = if let Command::Serve(args) = &cli.command {
        let config = preloaded_config.insert(config_file.load()?);
        telemetry::start(SERVE_LOG_FILTER, args.log_format, Some(&config.tracing))?
    } else {
        telemetry::start(COMMAND_LOG_FILTER, LogFormat::Text, None)?
    };

    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(dispatch(cli.command, config_file, preloaded_config));
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn dispatch(
    command: Command,
    config_file: ConfigFile,
    preloaded_config: Option<Config>,
) -> Result<()> {
    let config = || match preloaded_config {
        Some(config) => Ok(config),
        None => config_file.load(),
    };
    match command {
        Command::Dev(args) => serve::dev(&config_file, args).await,
        Command::Init => installation::init(&config_file),
        Command::Bootstrap(args) => installation::bootstrap(&config()?, args).await,
        Command::Serve(args) => serve::serve(config()?, args).await,
        Command::Tenant(command) => tenant::run(command).await,
        Command::User(command) => import::run_user_command(command).await,
        Command::Resource(command) => resource::run(command).await,
        Command::Rollout(command) => rollout::run(command).await,
        Command::Reconcile(args) => reconcile::run(args).await,
        Command::Rehearse(args) => rehearse::run(config()?, args).await,
        Command::Keys(command) => installation::keys(&config()?, command).await,
        Command::Admin(command) => installation::admin(&config()?, command).await,
        Command::Backup(args) => backup::backup(&config()?, args).await,
        Command::Restore(args) => backup::restore(&config()?, args).await,
        Command::Hold => backup::hold(&config()?).await,
        Command::Doctor(format) => installation::doctor(config()?, format).await,
        Command::Completions { shell } => print_completions(shell),
        Command::ConfigSchema { markdown: true } => {
            output::print_text(reference::markdown().trim_end())
        }
        Command::ConfigSchema { markdown: false } => output::print_json(&reference::schema()),
        Command::Openapi => output::print_json(&openapi::document()),
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tenantry", &mut script);
    output::print_text(&String::from_utf8(script)?)
}
