//! `init`, `bootstrap`, `admin`, `keys` and `doctor`, which need no running node.

use std::path::PathBuf;

use anyhow::{Result, bail};
use foundation::Email;
use foundation::diagnosis::{Diagnosis, Health};
use identity::OldKeys;

use super::output::{self, Format};
use super::{ConfigFile, confirm};
use crate::app::{self, Hooks};
use crate::config::{Config, master_key};
use crate::setup::bootstrap::{self, Options, Report};
use crate::setup::{doctor, starter};

#[derive(clap::Args)]
pub struct BootstrapArgs {
    /// The email address of the first system admin. It is required on the first run, and ignored
    /// once an admin has chosen a password
    #[arg(long, value_name = "EMAIL")]
    admin_email: Option<Email>,
    /// List what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Replace the API client's secret, and print the new one
    #[arg(long)]
    new_api_secret: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(clap::Subcommand)]
pub enum AdminCommand {
    /// Print a one-time link that makes someone a system admin
    Invite { email: Email },
    /// Print a one-time link that resets a system admin's password and second factors
    Recover { email: Email },
}

#[derive(clap::Subcommand)]
pub enum KeysCommand {
    /// Publish new signing keys, and start signing with them ten minutes later
    Rotate {
        /// After a leak: sign with the new keys at once, and reject every token of the old keys
        #[arg(long)]
        withdraw: bool,
    },
    /// Replace the master key. Running nodes are not affected until they restart
    RotateMaster {
        /// The file that holds the new key. If it does not exist, it is created with a random key
        #[arg(long, value_name = "FILE")]
        new_key: PathBuf,
    },
}

pub fn init(config_file: &ConfigFile) -> Result<()> {
    for path in starter::write(&config_file.path())? {
        output::print_text(&format!("Wrote {}", path.display()))?;
    }
    let option = match &config_file.explicit_path {
        Some(path) => format!(" --config {}", path.display()),
        None => String::new(),
    };
    eprintln!(
        "Edit the config, then run: tenantry bootstrap{option} --admin-email you@example.com"
    );
    Ok(())
}

pub async fn bootstrap(config: &Config, args: BootstrapArgs) -> Result<()> {
    let BootstrapArgs { admin_email, dry_run, new_api_secret, format } = args;
    let options = Options { admin_email, dry_run, new_api_secret, dev: false };
    let report = bootstrap::run(config, &options, &Hooks::default()).await?;

    format.print(&report, |report| describe_bootstrap(report, dry_run))?;
    for warning in &report.warnings {
        confirm::warn(warning);
    }
    if let Some(error) = report.error {
        bail!("{error}\nFix that and run bootstrap again.");
    }
    Ok(())
}

fn describe_bootstrap(report: &Report, dry_run: bool) -> String {
    let heading = if !report.changes.is_empty() {
        if dry_run { "Bootstrap would:" } else { "Done:" }
    } else if report.error.is_some() {
        "Nothing was changed."
    } else {
        "Nothing to change: the baseline is up to date."
    };
    let mut lines = vec![heading.to_owned()];
    lines.extend(report.changes.iter().map(|change| format!("  - {change}")));
    lines.push(format!("\nIssuer:  {}\nConsole: {}", report.issuer, report.console_url));

    if let Some(link) = &report.admin_invitation_url {
        lines.push("\nRun `tenantry serve`, then choose the admin's password at:".to_owned());
        lines.push(format!("  {link}"));
    }
    if let Some(client) = &report.api_client {
        lines.push("\nThe API client, for the CLI. Its secret is shown only this once:".to_owned());
        lines.push(format!("  export TENANTRY_URL={}", report.issuer));
        lines.push(format!("  export TENANTRY_CLIENT_ID={}", client.client_id));
        lines.push(format!("  export TENANTRY_CLIENT_SECRET={}", client.client_secret));
    }
    lines.join("\n")
}

pub async fn admin(config: &Config, command: AdminCommand) -> Result<()> {
    let cx = app::open_installation(config, &Hooks::default()).await?;
    let link = match command {
        AdminCommand::Invite { email } => identity::baseline::invite_admin(&cx, &email).await?,
        AdminCommand::Recover { email } => identity::baseline::recover_admin(&cx, &email).await?,
    };
    output::print_text(&link)
}

pub async fn keys(config: &Config, command: KeysCommand) -> Result<()> {
    let cx = app::open_installation(config, &Hooks::default()).await?;
    let message = match command {
        KeysCommand::Rotate { withdraw: false } => {
            let signs_from = identity::rotate_keys(&cx, OldKeys::Retire).await?;
            format!("New keys are published, and sign from {}.", signs_from.format("%F %T UTC"))
        }
        KeysCommand::Rotate { withdraw: true } => {
            identity::rotate_keys(&cx, OldKeys::Withdraw).await?;
            "The old keys are withdrawn, and new ones sign from now.\nServices that keep a copy of \
             the key set trust the old keys until they fetch it again."
                .to_owned()
        }
        KeysCommand::RotateMaster { new_key } => {
            master_key::rotate(config, &cx.db, &new_key).await?;
            let key_location = match config.secrets.master_key {
                Some(_) => "secrets.master_key".to_owned(),
                None => master_key::default_path(config).display().to_string(),
            };
            format!(
                "The master key is now the one in {}.\nPut it in {key_location} on every node \
                 before its next start. Keep the old key for earlier backups.",
                new_key.display()
            )
        }
    };
    output::print_text(&message)
}

pub async fn doctor(config: Config, format: Format) -> Result<()> {
    let checks = doctor::run_checks(config.into()).await?;
    format.print(&serde_json::json!({"checks": checks}), |_| checks_table(&checks))?;

    let failed = checks.iter().filter(|check| check.status == Health::Failed).count();
    if failed > 0 {
        bail!("{failed} of {} checks failed", checks.len());
    }
    Ok(())
}

fn checks_table(checks: &[Diagnosis]) -> String {
    let mut rows = Vec::new();
    for check in checks {
        rows.push([check.status.to_string(), check.subject.clone(), check.detail.clone()]);
        if let Some(advice) = &check.advice {
            rows.push([String::new(), String::new(), format!("→ {advice}")]);
        }
    }
    output::table(rows)
}
