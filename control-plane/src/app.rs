//! Wires the services together: who handles which job, and who hears which event.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use billing_adapter::Billing;
use foundation::db::{Db, Location, schema};
use foundation::egress::Egress;
use foundation::events::Subscriptions;
use foundation::events::export::Audit;
use foundation::installation::Installation;
use foundation::mail::{self, Mailer};
use foundation::outbox::Handlers;
use foundation::secrets::SealingKey;
use foundation::{Clock, Context, TenantId};
use identity::Identity;
use onboarding::signup::SignUps;
use onboarding::{Onboarding, Services, Step, TenantAuditor};
use provisioning::drivers::{Driver, Host};
use provisioning::{Provisioning, Values};
use tenants::Tenants;

use crate::config::Config;
use crate::master_key;

type Wrapper<T> = Arc<dyn Fn(T) -> T + Send + Sync>;

/// What a test may change about a node: its time, and the steps and drivers it runs.
#[derive(Clone)]
pub struct Hooks {
    pub clock: Clock,
    /// The binary that supervises scripts.
    pub executable: PathBuf,
    pub step: Wrapper<Box<dyn Step>>,
    pub driver: Wrapper<Arc<dyn Driver>>,
}

impl Default for Hooks {
    fn default() -> Self {
        // On Linux this stays our binary even after an upgrade has replaced the file.
        let executable = Some(PathBuf::from("/proc/self/exe")).filter(|own| own.exists());
        let executable = executable.or_else(|| std::env::current_exe().ok()).unwrap_or_default();
        Self { clock: Clock::default(), executable, step: Arc::new(|s| s), driver: Arc::new(|d| d) }
    }
}

#[derive(Clone)]
pub struct App {
    pub config: Arc<Config>,
    pub services: Services,
    pub onboarding: Onboarding,
}

impl App {
    pub async fn open(config: Arc<Config>, hooks: &Hooks) -> Result<Self> {
        let cx = open_installation(&config, hooks).await?;
        let billing = Billing::new(cx.clone(), config.tiers.clone(), &config.billing)?;
        let auditor = Arc::new(TenantAuditor {
            db: cx.db.clone(),
            tiers: config.tiers.clone(),
            billing: billing.clone(),
        });
        let services = Services {
            tenants: Tenants::new(cx.clone(), config.tiers.clone()),
            provisioning: provisioning(&cx, &config, hooks)?.with_auditor(auditor),
            billing,
            identity: Identity::load(cx.clone(), config.identity()).await?,
            cx,
        };
        let onboarding = Onboarding::new(services.clone(), &*hooks.step);
        Ok(Self { config, services, onboarding })
    }

    pub(crate) fn signups(&self) -> SignUps {
        SignUps { onboarding: self.onboarding.clone(), config: self.config.signup }
    }

    pub(crate) fn audit(&self) -> Audit {
        Audit { cx: self.services.cx.clone(), config: self.config.audit.clone() }
    }

    pub(crate) fn handlers(&self) -> Result<Handlers> {
        let mut handlers = Handlers::default();
        let mailer = Mailer::new(&self.config.mail, &self.config.server.data_dir)?;
        mail::register(&mut handlers, &self.services.cx, mailer);
        webhooks::register(&mut handlers, &self.services.cx);
        self.services.provisioning.register(&mut handlers);
        self.services.billing.register(&mut handlers);
        self.services.identity.register(&mut handlers);
        self.onboarding.register(&mut handlers);
        self.audit().register(&mut handlers);
        Ok(handlers)
    }

    /// Deletes what has expired. A part that fails holds up no other.
    pub async fn sweep(&self) -> foundation::Result<()> {
        let Services { cx, tenants, provisioning, billing, identity } = &self.services;
        let outcomes = [
            identity.sweep().await,
            foundation::idempotency::sweep(&cx.db).await,
            foundation::outbox::sweep(&cx.db).await,
            webhooks::sweep(cx).await,
            tenants.sweep().await,
            self.signups().sweep().await,
            self.onboarding.sweep_imports().await,
            self.audit().sweep().await,
            provisioning.sweep().await,
            billing.sweep().await,
        ];
        outcomes.into_iter().collect()
    }
}

pub(crate) async fn open_database(location: &Location, hooks: &Hooks) -> Result<Db> {
    let mut subscriptions = Subscriptions::default();
    billing_adapter::subscribe(&mut subscriptions);
    onboarding::subscribe(&mut subscriptions);
    Db::open(location, hooks.clock.clone(), subscriptions).await.context(match location {
        Location::Postgres { .. } => "cannot open the database at database.url",
        _ => "cannot open the database",
    })
}

pub(crate) fn provisioning(cx: &Context, config: &Config, hooks: &Hooks) -> Result<Provisioning> {
    let host =
        Host { data_dir: config.server.data_dir.clone(), executable: hooks.executable.clone() };
    Ok(Provisioning::new(
        cx.clone(),
        config.tiers.clone(),
        &config.resources,
        &host,
        &*hooks.driver,
    )?)
}

pub(crate) fn context(
    config: &Config,
    db: Db,
    data_key: SealingKey,
    installation: &Installation,
) -> Context {
    Context {
        db,
        data_key: data_key.into(),
        public_url: config.server.public_url.clone(),
        brand: config.branding.clone().into(),
        egress: Egress::new(&config.network),
        installation: installation.id,
    }
}

/// Opens a database that bootstrap has prepared, or says what to run.
pub(crate) async fn open_installation(config: &Config, hooks: &Hooks) -> Result<Context> {
    const BOOTSTRAP: &str = "run `tenantry bootstrap --admin-email you@example.com`";
    let location = config.database_location();
    if location.is_missing() {
        bail!("there is no database in {} yet; {BOOTSTRAP}", config.server.data_dir.display());
    }
    let db = open_database(&location, hooks).await?;
    let installation = match schema::pending(&db).await?.len() {
        0 => Installation::find(&db).await?,
        pending if pending == schema::all().len() => None,
        _ => bail!("the database's schema is older than this binary; {BOOTSTRAP}"),
    };
    let installation =
        installation.context(format!("the database is not prepared; {BOOTSTRAP}"))?;
    let data_key = installation.data_key(&master_key::require(config)?)?;
    Ok(context(config, db, data_key, &installation))
}

/// The registry, as forward-auth reads it.
pub(crate) struct Outputs(pub Provisioning);

#[async_trait::async_trait]
impl identity::Registry for Outputs {
    async fn outputs(&self, tenant: TenantId) -> foundation::Result<BTreeMap<String, Values>> {
        self.0.outputs_of(tenant).await
    }
}
