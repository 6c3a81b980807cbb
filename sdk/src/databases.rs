//! Transactions in a tenant's own place of a `postgres` resource.

use std::pin::Pin;
use std::time::Duration;

use moka::future::Cache;
use sqlx::postgres::PgPoolOptions;
use sqlx::{PgConnection, PgPool, Postgres, Transaction};
use tokio::time::Instant;
use uuid::Uuid;

use crate::{ControlPlane, Error, Resource, TenantContext};

const MAX_TENANTS: u64 = 20_000;
const MAX_POOLS: u64 = 500;
const WAIT_FOR_MOVE: Duration = Duration::from_secs(30);
/// The SQLSTATE of a write to a place that the tenant is leaving.
const FENCED: &str = "TN001";
/// What a removed database, schema or role answers.
const GONE: [&str; 7] = ["08", "28", "3D", "3F", "42501", "42P01", "57P"];

/// What the closure of [`Databases::run`] gives: `Box::pin(async move { … })`.
pub type Work<'c, T> = Pin<Box<dyn Future<Output = Result<T, sqlx::Error>> + Send + 'c>>;

/// A resource's id and its outputs. The outputs change when its server gets a new address.
type Address = (Uuid, String);

fn address(place: &Resource) -> Address {
    (place.id, serde_json::Value::from(place.outputs.clone()).to_string())
}

/// Finds each tenant's database, and keeps a connection pool for each one in use.
#[derive(Clone)]
pub struct Databases {
    control: ControlPlane,
    resource: String,
    options: PgPoolOptions,
    urls: Cache<Address, String>,
    pools: Cache<String, PgPool>,
}

impl Databases {
    /// `resource` is its name in Tenantry's config.
    pub fn new(control: ControlPlane, resource: &str) -> Self {
        let options = PgPoolOptions::new()
            .idle_timeout(Duration::from_secs(60))
            .acquire_timeout(Duration::from_secs(5));
        Self {
            control,
            resource: resource.to_owned(),
            options,
            urls: Cache::new(MAX_TENANTS),
            pools: Cache::new(MAX_POOLS),
        }
    }

    /// For each pool. By default it has up to 10 connections, and closes those idle for a minute.
    pub fn with_pool_options(self, options: PgPoolOptions) -> Self {
        Self { options, ..self }
    }

    /// A transaction in which only the caller's tenant's rows exist.
    pub async fn begin(
        &self,
        caller: &TenantContext,
    ) -> Result<Transaction<'static, Postgres>, Error> {
        self.begin_at(caller.tenant_id).await.map(|(tx, _)| tx)
    }

    /// Runs `work` in such a transaction and commits. If the tenant moves meanwhile, it runs again.
    pub async fn run<T>(
        &self,
        caller: &TenantContext,
        mut work: impl for<'c> FnMut(&'c mut PgConnection) -> Work<'c, T>,
    ) -> Result<T, Error> {
        let (tenant, deadline, mut pause) =
            (caller.tenant_id, Instant::now() + WAIT_FOR_MOVE, Duration::from_millis(50));
        while Instant::now() < deadline {
            let (mut tx, place) = self.begin_at(tenant).await?;
            // A place that the tenant has left shows stale rows or none, and gives no error.
            let done = match work(&mut tx).await {
                Ok(value) => is_fenced(&mut tx, tenant, &place).await.map(|fenced| (value, fenced)),
                Err(error) => Err(error),
            };
            match done {
                Ok((_, true)) if self.new_place(tenant, &place).await?.is_some() => {}
                Ok((value, _)) => return Ok(tx.commit().await.map(|()| value)?),
                Err(error) if has_code(&error, &[FENCED]) => {
                    drop(tx);
                    tokio::time::sleep(pause).await;
                    pause = (pause * 2).min(Duration::from_secs(1));
                }
                Err(error)
                    if is_gone(&error) && self.new_place(tenant, &place).await?.is_some() => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::Unavailable("the tenant's rows are being moved".to_owned()))
    }

    async fn begin_at(
        &self,
        tenant: Uuid,
    ) -> Result<(Transaction<'static, Postgres>, Resource), Error> {
        let place = self.control.resource(tenant, &self.resource).await?;
        let opened = self.open(tenant, &place).await;
        let is_in_doubt = match &opened {
            Ok((_, is_fenced)) => *is_fenced,
            Err(Error::Database(error)) => is_gone(error),
            Err(Error::Unavailable(_)) => true,
            Err(_) => false,
        };
        if is_in_doubt && let Some(place) = self.new_place(tenant, &place).await? {
            drop(opened);
            return Ok((self.open(tenant, &place).await?.0, place));
        }
        Ok((opened?.0, place))
    }

    async fn new_place(&self, tenant: Uuid, old: &Resource) -> Result<Option<Resource>, Error> {
        Ok(Some(self.control.resource_anew(tenant, &self.resource).await?)
            .filter(|place| address(place) != address(old)))
    }

    async fn open(
        &self,
        tenant: Uuid,
        place: &Resource,
    ) -> Result<(Transaction<'static, Postgres>, bool), Error> {
        let url = self.url_of(tenant, place).await?;
        let pool = match self.pools.get(&url).await {
            Some(pool) => pool,
            None => {
                let new = self.options.clone().connect_lazy(&url)?;
                self.pools.get_with(url, async { new }).await
            }
        };
        let opening = async {
            let mut tx = pool.begin().await?;
            is_fenced(&mut tx, tenant, place).await.map(|fenced| (tx, fenced))
        };
        let opened = opening.await;
        // The password may have changed.
        if opened.as_ref().is_err_and(|error| has_code(error, &["28"])) {
            self.urls.invalidate(&address(place)).await;
        }
        Ok(opened?)
    }

    async fn url_of(&self, tenant: Uuid, place: &Resource) -> Result<String, Error> {
        if let Some(url) = self.urls.get(&address(place)).await {
            return Ok(url);
        }
        let secrets = self.control.secrets_within(tenant, &self.resource, Duration::ZERO).await?;
        let user = place.outputs.get("user").and_then(|user| user.as_str());
        let url = secrets
            .get("url")
            .and_then(|url| url.as_str())
            .ok_or_else(|| Error::Setup(format!("{} is no postgres resource", self.resource)))?;
        // The secrets are those of the current place, which may just have become another.
        // An adopted one never moves, and need not name its user.
        if user.is_some_and(|user| !url.contains(&format!("//{user}:"))) {
            return Err(Error::Unavailable("the tenant has moved".to_owned()));
        }
        self.urls.insert(address(place), url.to_owned()).await;
        Ok(url.to_owned())
    }
}

/// Names the tenant for the rest of the transaction, and says whether it is leaving this place.
async fn is_fenced(
    db: &mut PgConnection,
    tenant: Uuid,
    place: &Resource,
) -> Result<bool, sqlx::Error> {
    let sql = match place.placement.as_str() {
        "pool" => "SELECT tenantry_is_fenced($1), set_config('app.tenant_id', $1, true)",
        _ => {
            "SELECT current_schema() IS NULL OR to_regproc('tenantry_fence') IS NOT NULL,
                     set_config('app.tenant_id', $1, true)"
        }
    };
    sqlx::query_scalar(sql).bind(tenant.to_string()).fetch_one(db).await
}

fn has_code(error: &sqlx::Error, codes: &[&str]) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| codes.iter().any(|start| code.starts_with(start)))
}

fn is_gone(error: &sqlx::Error) -> bool {
    let is_absence =
        matches!(error, sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::RowNotFound);
    is_absence || has_code(error, &GONE)
}
