//! Builds the services of the other crates, and registers their job handlers and event subscribers.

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
use onboarding::{Onboarding, Services, Step, TenantReconcileHooks};
use provisioning::drivers::{Driver, Host};
use provisioning::{Provisioning, Values};
use tenants::Tenants;

use crate::config::{Config, master_key};

type Decorator<T> = Arc<dyn Fn(T) -> T + Send + Sync>;

/// The parts of a node that tests replace. The binary always uses [`Hooks::default`].
#[derive(Clone)]
pub struct Hooks {
    pub clock: Clock,
    /// The `tenantry` binary, which the command driver starts to supervise each script.
    pub executable: PathBuf,
    /// Wraps each workflow step, for example to inject failures.
    pub step: Decorator<Box<dyn Step>>,
    /// Wraps each provisioning driver, for example to pause it.
    pub driver: Decorator<Arc<dyn Driver>>,
}

impl Default for Hooks {
    fn default() -> Self {
        Self {
            clock: Clock::default(),
            executable: current_executable(),
            step: Arc::new(|step| step),
            driver: Arc::new(|driver| driver),
        }
    }
}

fn current_executable() -> PathBuf {
    // On Linux this link points to the running binary even after an upgrade has replaced the file.
    let link = PathBuf::from("/proc/self/exe");
    if link.exists() { link } else { std::env::current_exe().unwrap_or_default() }
}

/// Every service of one installation, connected to its database.
#[derive(Clone)]
pub struct App {
    pub config: Arc<Config>,
    pub services: Services,
    pub onboarding: Onboarding,
}

impl App {
    /// Opens an installation that `tenantry bootstrap` has prepared.
    pub async fn open(config: Arc<Config>, hooks: &Hooks) -> Result<Self> {
        let cx = open_installation(&config, hooks).await?;
        let billing = Billing::new(cx.clone(), config.tiers.clone(), &config.billing)?;
        let reconcile_hooks = Arc::new(TenantReconcileHooks {
            db: cx.db.clone(),
            tiers: config.tiers.clone(),
            billing: billing.clone(),
        });
        let services = Services {
            tenants: Tenants::new(cx.clone(), config.tiers.clone()),
            provisioning: build_provisioning(&cx, &config, hooks)?.with_auditor(reconcile_hooks),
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

    /// Returns the handler for every kind of outbox job.
    pub(crate) fn job_handlers(&self) -> Result<Handlers> {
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

    /// Deletes every service's expired rows. If one service fails, the others still run, and the
    /// first error is returned.
    pub async fn sweep(&self) -> foundation::Result<()> {
        let Services { cx, tenants, provisioning, billing, identity } = &self.services;
        let results = [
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
        results.into_iter().collect()
    }
}

/// Connects to the database, with every event subscriber registered. The schema may be missing.
pub(crate) async fn open_database(location: &Location, hooks: &Hooks) -> Result<Db> {
    let mut subscriptions = Subscriptions::default();
    billing_adapter::subscribe(&mut subscriptions);
    onboarding::subscribe(&mut subscriptions);

    let failure = match location {
        Location::Postgres { .. } => "cannot open the database at database.url",
        _ => "cannot open the database",
    };
    Db::open(location, hooks.clock.clone(), subscriptions).await.context(failure)
}

pub(crate) fn build_provisioning(
    cx: &Context,
    config: &Config,
    hooks: &Hooks,
) -> Result<Provisioning> {
    let host =
        Host { data_dir: config.server.data_dir.clone(), executable: hooks.executable.clone() };
    let tiers = config.tiers.clone();
    Ok(Provisioning::new(cx.clone(), tiers, &config.resources, &host, &*hooks.driver)?)
}

pub(crate) fn build_context(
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

/// Opens the database and decrypts its data key. If bootstrap has not prepared the database for
/// this binary, the error tells the operator to run it.
pub(crate) async fn open_installation(config: &Config, hooks: &Hooks) -> Result<Context> {
    const RUN_BOOTSTRAP: &str = "run `tenantry bootstrap --admin-email you@example.com`";

    let location = config.database_location();
    if location.is_missing() {
        let data_dir = config.server.data_dir.display();
        bail!("there is no database in {data_dir} yet; {RUN_BOOTSTRAP}");
    }
    let db = open_database(&location, hooks).await?;

    let pending_migrations = schema::pending(&db).await?.len();
    let is_empty = pending_migrations == schema::all().len();
    if pending_migrations > 0 && !is_empty {
        bail!("the database's schema is older than this binary; {RUN_BOOTSTRAP}");
    }
    let installation = if is_empty { None } else { Installation::find(&db).await? };
    let Some(installation) = installation else {
        bail!("the database is not prepared; {RUN_BOOTSTRAP}");
    };

    let data_key = installation.data_key(&master_key::require(config)?)?;
    Ok(build_context(config, db, data_key, &installation))
}

/// Lets forward-auth read the outputs of a tenant's resources, such as its upstream URL. The
/// adapter lives here because `identity` does not depend on `provisioning`.
pub(crate) struct ResourceOutputs(pub Provisioning);

#[async_trait::async_trait]
impl identity::ResourceOutputs for ResourceOutputs {
    async fn outputs(&self, tenant: TenantId) -> foundation::Result<BTreeMap<String, Values>> {
        self.0.outputs_of(tenant).await
    }
}
