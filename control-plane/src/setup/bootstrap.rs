//! `tenantry bootstrap`: creates an installation, or updates it to match the config and the binary.
//!
//! What bootstrap maintains is called the baseline: the database schema, the master key, the
//! signing keys, the first system admin, the configured clients, and the pools (the resources that
//! several tenants share). Every step is idempotent, and several runs may overlap safely.

use anyhow::{Result, bail};
use foundation::db::schema::{self, Migration};
use foundation::db::{Db, Location};
use foundation::installation::Installation;
use foundation::secrets::SealingKey;
use foundation::{Actor, Context, Email, ErrorCode, TenantId, hold};
use identity::baseline::{self, ApiCredentials, BootstrapRequest};
use provisioning::{PoolPlan, Provisioning};
use serde::Serialize;

use super::drift;
use crate::app::{self, Hooks};
use crate::config::{Config, ConfigError, master_key};
use crate::private_files::{self, Creation};

pub struct Options {
    /// The first system admin. Required on the first run.
    pub admin_email: Option<Email>,
    /// Report what would change, and change nothing.
    pub dry_run: bool,
    /// Replace the secret of the API client that the CLI uses.
    pub new_api_secret: bool,
    /// Set by `tenantry dev`. It marks a new installation as a development one, and creates a new
    /// invitation link on every run until the admin has used one.
    pub dev: bool,
}

/// What a run did, or in a dry run would do. `--json` prints it as it is.
#[derive(Serialize)]
pub struct Report {
    pub issuer: String,
    pub console_url: String,
    pub changes: Vec<String>,
    /// Problems that the operator should know about, but that do not stop bootstrap.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_invitation_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_client: Option<ApiCredentials>,
    /// Why the pools could not be created or updated. This is a field and not an `Err` because the
    /// other steps have committed, and the secrets that they created can be shown only now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Report {
    fn add_migrations(&mut self, migrations: &[Migration]) {
        for Migration { version, name, .. } in migrations {
            self.changes.push(format!("apply migration {version} ({name})"));
        }
    }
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

    let db = match prepare_schema(config, options, hooks, &mut report).await? {
        Schema::UpToDate(db) => db,
        Schema::OutdatedInDryRun => return Ok(report),
    };
    check_running_workflows(&db, config, &mut report).await?;
    let key = prepare_master_key(config, options, &db, &mut report).await?;
    let cx = apply_baseline(db, key, config, options, &mut report).await?;

    let provisioning = app::build_provisioning(&cx, config, hooks)?;
    report.warnings.extend(provisioning.review_addresses().await);
    for (_, problem) in provisioning.review_retained().await? {
        report.warnings.push(problem);
    }
    // The review must come before the pools are updated, so that the update tolerates the tables
    // that the pools already have.
    if !options.dry_run {
        report.warnings.extend(provisioning.review_pools().await);
    }
    if let Err(error) = update_pools(&provisioning, options.dry_run, &mut report).await {
        report.error = Some(format!("{error:#}"));
    }

    cx.db.close().await;
    Ok(report)
}

enum Schema {
    UpToDate(Db),
    /// A dry run found an existing installation with pending migrations. It has to stop, because
    /// the later steps would read tables that do not exist yet.
    OutdatedInDryRun,
}

/// Opens the database and migrates it. A dry run for a new installation uses an in-memory database.
async fn prepare_schema(
    config: &Config,
    options: &Options,
    hooks: &Hooks,
    report: &mut Report,
) -> Result<Schema> {
    let mut location = config.database_location();
    if options.admin_email.is_none() && location.is_missing() {
        bail!(ConfigError(baseline::NO_ADMIN.to_owned()));
    }

    if options.dry_run {
        if !location.is_missing() {
            let db = app::open_database(&location, hooks).await?;
            let pending = schema::pending(&db).await?;
            if pending.is_empty() {
                return Ok(Schema::UpToDate(db));
            }
            if pending.len() < schema::all().len() {
                report.add_migrations(pending);
                return Ok(Schema::OutdatedInDryRun);
            }
        }
        location = Location::Memory;
    } else if location.is_missing() {
        private_files::create_folder(&config.server.data_dir)?;
    }

    let db = app::open_database(&location, hooks).await?;
    if options.dev {
        reject_real_installation(&db).await?;
    }
    report.add_migrations(schema::migrate(&db).await?);
    Ok(Schema::UpToDate(db))
}

/// Keeps `tenantry dev` away from a real installation. Its inbox would show every email to anyone,
/// and its config would replace the real clients.
async fn reject_real_installation(db: &Db) -> Result<()> {
    let has_tables = schema::pending(db).await?.len() < schema::all().len();
    if has_tables && Installation::find(db).await?.is_some_and(|installation| !installation.dev) {
        bail!("this database belongs to a real installation; run it with `tenantry serve`");
    }
    Ok(())
}

/// Fails if the config was edited in a way that conflicts with an unfinished tier change.
async fn check_running_workflows(db: &Db, config: &Config, report: &mut Report) -> Result<()> {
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

/// Returns the master key, and creates one first if the installation is new and has none.
async fn prepare_master_key(
    config: &Config,
    options: &Options,
    db: &Db,
    report: &mut Report,
) -> Result<SealingKey> {
    // An existing installation never gets a new key, which could not decrypt its data.
    let is_new_installation = Installation::find(db).await?.is_none();
    if !is_new_installation || master_key::find(config)?.is_some() {
        return master_key::require(config);
    }

    let change = format!("create the master key {}", master_key::default_path(config).display());
    if options.dry_run {
        report.changes.push(change);
        return master_key::temporary();
    }
    // An overlapping run may have created the file in the meantime.
    if master_key::create(config)? == Creation::Created {
        report.changes.push(change);
    }
    master_key::require(config)
}

/// In one transaction, writes the installation's row, the signing keys, the first admin, the
/// clients and the config's fingerprints. A dry run rolls that transaction back.
async fn apply_baseline(
    db: Db,
    key: SealingKey,
    config: &Config,
    options: &Options,
    report: &mut Report,
) -> Result<Context> {
    let mut tx = db.begin().await?;
    tx.advisory_lock("tenantry baseline").await?;
    let installation = match Installation::find(&tx).await? {
        Some(installation) => installation,
        None => Installation::create(&mut tx, &key, options.dev).await?,
    };
    let cx = app::build_context(config, db, installation.data_key(&key)?, &installation);

    let wanted = BootstrapRequest {
        admin_email: options.admin_email.as_ref(),
        clients: &config.clients,
        new_invitation: options.dev,
        new_api_secret: options.new_api_secret,
    };
    let outcome = match baseline::apply(&cx, &mut tx, &wanted).await {
        Ok(outcome) => outcome,
        Err(error) if error.code() == ErrorCode::AdminMissing => bail!(ConfigError(error.detail)),
        Err(error) => return Err(error.into()),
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

/// Creates the missing pools and updates the outdated ones. If one pool fails, the pools that
/// succeeded are still added to the report.
async fn update_pools(
    provisioning: &Provisioning,
    dry_run: bool,
    report: &mut Report,
) -> Result<()> {
    let mut plans = provisioning.plan_pools().await?;
    let result = if dry_run { Ok(()) } else { provisioning.apply_pools(&mut plans).await };

    for PoolPlan { name, from, to, is_done, .. } in &plans {
        let change = match from {
            Some(from) => format!("update the pool {name} from version {from} to {to}"),
            None => format!("create the pool {name} at version {to}"),
        };
        if dry_run || *is_done {
            report.changes.push(change);
        } else if result.is_ok() {
            // A webhook provisioner has accepted the work, and will call back when it is done.
            let started = format!("begin to {change}; a serving node must take a callback first");
            report.changes.push(started);
        }
    }
    Ok(result?)
}
