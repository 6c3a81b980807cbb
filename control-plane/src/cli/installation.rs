//! The commands that work on the installation itself rather than over the API.

use anyhow::{Result, bail};
use foundation::Email;
use foundation::diagnosis::Health;
use identity::OldKeys;

use super::ConfigFile;
use super::output::{self, Format};
use crate::app::{self, Hooks};
use crate::bootstrap::{self, Options, Report};
use crate::config::Config;
use crate::{master_key, starter};

#[derive(clap::Args)]
pub struct BootstrapArgs {
    /// The first system admin. Needed at the first run, and ignored once an admin has chosen a
    /// password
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
    /// Print a one-time link with which someone becomes a system admin
    Invite { email: Email },
    /// Print a one-time link that replaces a system admin's password and second factors
    Recover { email: Email },
}

#[derive(clap::Subcommand)]
pub enum KeysCommand {
    /// Publish new signing keys, which take over ten minutes later
    Rotate {
        /// After a leak: use the new keys at once, and refuse all that the old ones have signed
        #[arg(long)]
        withdraw: bool,
    },
    /// Seal the installation with a new master key; running nodes are not disturbed
    RotateMaster {
        /// The file with the new key. If there is none, it is made
        #[arg(long, value_name = "FILE")]
        new_key: std::path::PathBuf,
    },
}

pub fn init(config: &ConfigFile) -> Result<()> {
    for path in starter::write(&config.path())? {
        output::text(&format!("Wrote {}", path.display()))?;
    }
    let option = config.0.as_ref().map(|path| format!(" --config {}", path.display()));
    let option = option.unwrap_or_default();
    eprintln!(
        "Edit the config, then run: tenantry bootstrap{option} --admin-email you@example.com"
    );
    Ok(())
}

pub async fn bootstrap(config: &Config, args: BootstrapArgs) -> Result<()> {
    let BootstrapArgs { admin_email, dry_run, new_api_secret, format } = args;
    let options = Options { admin_email, dry_run, new_api_secret, dev: false };
    let report = bootstrap::run(config, &options, &Hooks::default()).await?;
    format.print(&report, |report| describe(report, dry_run))?;
    for warning in &report.warnings {
        super::confirm::warn(warning);
    }
    match report.error {
        Some(error) => bail!("{error}\nMend that and run bootstrap again."),
        None => Ok(()),
    }
}

fn describe(report: &Report, dry_run: bool) -> String {
    let heading = match (report.changes.is_empty(), dry_run) {
        (true, _) if report.error.is_some() => "Nothing was changed.",
        (true, _) => "Nothing to change: the baseline is up to date.",
        (false, true) => "Bootstrap would:",
        (false, false) => "Done:",
    };
    let mut lines = vec![heading.to_owned()];
    lines.extend(report.changes.iter().map(|change| format!("  - {change}")));
    lines.push(format!("\nIssuer:  {}\nConsole: {}", report.issuer, report.console_url));
    if let Some(link) = &report.admin_invitation_url {
        lines.push(format!(
            "\nRun `tenantry serve`, then choose the admin's password at:\n  {link}"
        ));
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
    output::text(&match command {
        AdminCommand::Invite { email } => identity::baseline::invite_admin(&cx, &email).await?,
        AdminCommand::Recover { email } => identity::baseline::recover_admin(&cx, &email).await?,
    })
}

pub async fn keys(config: &Config, command: KeysCommand) -> Result<()> {
    let cx = app::open_installation(config, &Hooks::default()).await?;
    output::text(&match command {
        KeysCommand::Rotate { withdraw: false } => {
            let from = identity::rotate_keys(&cx, OldKeys::Retire).await?.format("%F %T UTC");
            format!("New keys are published, and sign from {from}.")
        }
        KeysCommand::Rotate { withdraw: true } => {
            identity::rotate_keys(&cx, OldKeys::Withdraw).await?;
            "The old keys are withdrawn, and new ones sign from now.\nServices that keep a copy of \
             the key set believe the old keys until they fetch it again."
                .to_owned()
        }
        KeysCommand::RotateMaster { new_key } => {
            master_key::rotate(config, &cx.db, &new_key).await?;
            let place = match config.secrets.master_key {
                Some(_) => "secrets.master_key".to_owned(),
                None => master_key::file(config).display().to_string(),
            };
            format!(
                "The master key is now the one in {}.\nPut it in {place} on every node before its \
                 next start. Keep the old key for earlier backups.",
                new_key.display()
            )
        }
    })
}

pub async fn doctor(config: Config, format: Format) -> Result<()> {
    let checks = crate::doctor::examine(config.into()).await?;
    let rows = checks.iter().flat_map(|check| {
        let advice = check
            .advice
            .as_ref()
            .map(|advice| [String::new(), String::new(), format!("→ {advice}")]);
        [[check.status.to_string(), check.subject.clone(), check.detail.clone()]]
            .into_iter()
            .chain(advice)
    });
    format.print(&serde_json::json!({"checks": checks}), |_| output::table(rows))?;
    match checks.iter().filter(|check| check.status == Health::Bad).count() {
        0 => Ok(()),
        failed => bail!("{failed} of {} checks failed", checks.len()),
    }
}
