//! Makes the baseline, or brings it up to the config. Any number of runs may overlap.

use anyhow::{Result, bail};
use foundation::db::{Db, Location, schema};
use foundation::installation::Installation;
use foundation::secrets::SealingKey;
use foundation::{Actor, Context, Email, TenantId, hold};
use identity::baseline::{self, ApiCredentials, Wanted};
use provisioning::{PoolPlan, Provisioning};
use serde::Serialize;

use crate::app::{self, Hooks};
use crate::config::{Config, ConfigError};
use crate::{drift, files, master_key};

pub struct Options {
    pub admin_email: Option<Email>,
    pub dry_run: bool,
    pub new_api_secret: bool,
    /// For `tenantry dev`, which prints a new link at each start until one is used.
    pub dev: bool,
}

#[derive(Serialize)]
pub struct Report {
    pub issuer: String,
    pub console_url: String,
    pub changes: Vec<String>,
    /// What the operator should know, though it stops nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_invitation_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_client: Option<ApiCredentials>,
    /// Why the pools are not ready. The rest is done, and its secrets must still be shown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

foundation::events! {
    operator_only = true;

    BaselineChanged = "baseline.changed" { tenant_id: Option<TenantId>, changes: Vec<String> }
}

pub async fn run(config: &Config, options: &Options, hooks: &Hooks) -> Result<Report> {
    let mut report = Report {
        issuer: config.server.public_url.as_str().to_owned(),
        console_url: config.server.public_url.join("/console"),
        changes: Vec::new(),
        warnings: Vec::new(),
        admin_invitation_url: None,
        api_client: None,
        error: None,
    };
    let Some(db) = prepare_schema(config, options, hooks, &mut report).await? else {
        return Ok(report);
    };
    review_running_workflows(&db, config, &mut report).await?;
    let key = prepare_key(config, options, &db, &mut report).await?;
    let cx = apply_baseline(db, key, config, options, &mut report).await?;
    let provisioning = app::provisioning(&cx, config, hooks)?;
    report.warnings.extend(provisioning.review_addresses().await);
    let undefined = provisioning.review_retained().await?;
    report.warnings.extend(undefined.into_iter().map(|(_, problem)| problem));
    // Before the pools are updated, so that the update tolerates the tables that they have already.
    if !options.dry_run {
        report.warnings.extend(provisioning.review_pools().await);
    }
    let pools = make_pools(&provisioning, options.dry_run, &mut report).await;
    report.error = pools.err().map(|error| format!("{error:#}"));
    cx.db.close().await;
    Ok(report)
}

/// A dry run on a new installation goes on in a throwaway database. Before an upgrade it stops
/// here, since nothing can be compared with tables that do not exist yet.
async fn prepare_schema(
    config: &Config,
    options: &Options,
    hooks: &Hooks,
    report: &mut Report,
) -> Result<Option<Db>> {
    let mut note = |migrations: &[schema::Migration]| {
        let describe =
            |m: &schema::Migration| format!("apply migration {} ({})", m.version, m.name);
        report.changes.extend(migrations.iter().map(describe));
    };
    let mut location = config.database_location();
    if options.admin_email.is_none() && location.is_missing() {
        bail!(ConfigError(baseline::NO_ADMIN.to_owned()));
    }
    if options.dry_run {
        if !location.is_missing() {
            let db = app::open_database(&location, hooks).await?;
            let pending = schema::pending(&db).await?;
            if pending.len() < schema::all().len() {
                note(pending);
                return Ok(pending.is_empty().then_some(db));
            }
        }
        location = Location::Memory;
    } else if location.is_missing() {
        files::private_folder(&config.server.data_dir)?;
    }
    let db = app::open_database(&location, hooks).await?;
    if options.dev && schema::pending(&db).await?.len() < schema::all().len() {
        refuse_real_installation(&db).await?;
    }
    note(schema::migrate(&db).await?);
    Ok(Some(db))
}

/// `dev` shows every mail to whoever asks, and would replace the real clients with its own.
async fn refuse_real_installation(db: &Db) -> Result<()> {
    if Installation::find(db).await?.is_some_and(|installation| !installation.dev) {
        bail!("this database belongs to a real installation; run it with `tenantry serve`");
    }
    Ok(())
}

async fn review_running_workflows(db: &Db, config: &Config, report: &mut Report) -> Result<()> {
    let edits = onboarding::review_config(db, &config.tiers, &config.resources).await?;
    if !edits.contradictions.is_empty() {
        bail!(
            "the config contradicts a tier change that is under way: {}. Put that back until the \
             change has ended",
            edits.contradictions.join("; ")
        );
    }
    report.warnings.extend(edits.notes);
    if hold::is_active(db).await? {
        report.warnings.push(format!("the installation is {}", hold::CAUSE));
    }
    Ok(())
}

async fn prepare_key(
    config: &Config,
    options: &Options,
    db: &Db,
    report: &mut Report,
) -> Result<SealingKey> {
    // A new key would open nothing that an existing installation has sealed.
    let needs_key = Installation::find(db).await?.is_none() && master_key::find(config)?.is_none();
    if needs_key && (options.dry_run || master_key::create(config)?) {
        report
            .changes
            .push(format!("create the master key {}", master_key::file(config).display()));
    }
    if needs_key && options.dry_run { master_key::throwaway() } else { master_key::require(config) }
}

async fn apply_baseline(
    db: Db,
    key: SealingKey,
    config: &Config,
    options: &Options,
    report: &mut Report,
) -> Result<Context> {
    let mut tx = db.begin().await?;
    tx.serialize("tenantry baseline").await?;
    let installation = match Installation::find(&tx).await? {
        Some(installation) => installation,
        None => Installation::create(&mut tx, &key, options.dev).await?,
    };
    let cx = app::context(config, db, installation.data_key(&key)?, &installation);
    let wanted = Wanted {
        admin_email: options.admin_email.as_ref(),
        clients: &config.clients,
        new_invitation: options.dev,
        new_api_secret: options.new_api_secret,
    };
    let outcome = match baseline::apply(&cx, &mut tx, &wanted).await {
        Err(error) if error.code == "admin_missing" => bail!(ConfigError(error.detail)),
        outcome => outcome?,
    };
    report.changes.extend(outcome.changes);
    report.changes.extend(drift::record(&cx, &mut tx, config).await?);
    if options.dry_run {
        return Ok(cx);
    }
    if !report.changes.is_empty() {
        let changes = report.changes.clone();
        tx.record(&Actor::System, BaselineChanged { tenant_id: None, changes }).await?;
    }
    tx.commit().await?;
    report.admin_invitation_url = outcome.admin_invitation_url;
    report.api_client = outcome.api_client;
    Ok(cx)
}

async fn make_pools(provisioning: &Provisioning, dry_run: bool, report: &mut Report) -> Result<()> {
    let mut plans = provisioning.plan_pools().await?;
    let applied = if dry_run { Ok(()) } else { provisioning.apply_pools(&mut plans).await };
    for PoolPlan { name, from, to, is_done, .. } in &plans {
        let change = match from {
            Some(from) => format!("update the pool {name} from version {from} to {to}"),
            None => format!("create the pool {name} at version {to}"),
        };
        if dry_run || *is_done {
            report.changes.push(change);
        } else if applied.is_ok() {
            report
                .changes
                .push(format!("begin to {change}; a serving node must take a callback first"));
        }
    }
    Ok(applied?)
}
