//! Opens transactions in a tenant's database, for a resource with the `postgres` driver.
//!
//! A tenant's rows are in a shared pool, in a schema of its own or in a database of its own, and a
//! tier change can move them at any time. Tenantry first blocks the tenant's writes at the old
//! location, then copies the rows, and then hands out the new location. The cached location can
//! therefore be out of date. This module notices that in three ways, and asks Tenantry again:
//!
//! - A write fails with SQLSTATE `TN001`.
//! - The write block is in place. Reads at an old location do not fail, but return stale rows or
//!   none, so [`Databases::run`] looks for the block before it trusts what it has read.
//! - The database, the schema or the role no longer exists.

use std::pin::Pin;
use std::time::Duration;

use moka::future::Cache;
use sqlx::postgres::PgPoolOptions;
use sqlx::{PgConnection, PgPool, Postgres, Transaction};
use tokio::time::Instant;
use uuid::Uuid;

use crate::{ControlPlane, Error, Resource, TenantContext};

const MAX_CACHED_URLS: u64 = 20_000;
const MAX_CONNECTION_POOLS: u64 = 500;
const MAX_WAIT_FOR_MOVE: Duration = Duration::from_secs(30);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// The SQLSTATE of a write to a location that the tenant is leaving.
const WRITE_BLOCKED: &str = "TN001";
/// The SQLSTATE class of a failed authentication.
const INVALID_AUTHORIZATION: &str = "28";
/// The SQLSTATE prefixes that a removed database, schema or role causes.
const LOCATION_GONE: [&str; 7] = [
    "08", // The connection failed.
    INVALID_AUTHORIZATION,
    "3D",    // The database does not exist.
    "3F",    // The schema does not exist.
    "42501", // A privilege is missing.
    "42P01", // The table does not exist.
    "57P",   // The server ended the session.
];

/// The future that the closure of [`Databases::run`] returns: `Box::pin(async move { … })`.
pub type Work<'c, T> = Pin<Box<dyn Future<Output = Result<T, sqlx::Error>> + Send + 'c>>;

/// Identifies where a tenant's rows are. The resource's id changes when the tenant moves, and its
/// outputs change when its server gets a new address.
#[derive(PartialEq, Eq, Hash)]
struct LocationKey {
    resource_id: Uuid,
    outputs_json: String,
}

impl LocationKey {
    fn of(location: &Resource) -> Self {
        let outputs_json = serde_json::Value::from(location.outputs.clone()).to_string();
        Self { resource_id: location.id, outputs_json }
    }
}

/// A transaction that has just been opened for a tenant.
struct Opened {
    tx: Transaction<'static, Postgres>,
    is_write_blocked: bool,
}

/// Finds each tenant's database, and keeps a connection pool for each database in use.
#[derive(Clone)]
pub struct Databases {
    control: ControlPlane,
    resource: String,
    options: PgPoolOptions,
    urls: Cache<LocationKey, String>,
    /// Connection pools by URL. Tenants that share a database and a role share a pool.
    pools: Cache<String, PgPool>,
}

impl Databases {
    /// `resource` is the resource's name in Tenantry's config.
    pub fn new(control: ControlPlane, resource: &str) -> Self {
        let options = PgPoolOptions::new()
            .idle_timeout(Duration::from_secs(60))
            .acquire_timeout(Duration::from_secs(5));
        Self {
            control,
            resource: resource.to_owned(),
            options,
            urls: Cache::new(MAX_CACHED_URLS),
            pools: Cache::new(MAX_CONNECTION_POOLS),
        }
    }

    /// Sets the options of every connection pool. By default a pool has up to 10 connections, and
    /// closes a connection that has been idle for a minute.
    pub fn with_pool_options(self, options: PgPoolOptions) -> Self {
        Self { options, ..self }
    }

    /// Begins a transaction that can see only the rows of the caller's tenant.
    ///
    /// While the tenant is being moved, its writes fail with SQLSTATE `TN001`. Use [`Self::run`]
    /// to wait for the move instead.
    pub async fn begin(
        &self,
        caller: &TenantContext,
    ) -> Result<Transaction<'static, Postgres>, Error> {
        let (tx, _) = self.locate_and_begin(caller.tenant_id).await?;
        Ok(tx)
    }

    /// Runs `work` in a transaction like that of [`Self::begin`], and commits it.
    ///
    /// If the tenant is being moved, this waits for up to 30 seconds and runs `work` again at the
    /// new location. So `work` should have no effects outside the database.
    pub async fn run<T>(
        &self,
        caller: &TenantContext,
        mut work: impl for<'c> FnMut(&'c mut PgConnection) -> Work<'c, T>,
    ) -> Result<T, Error> {
        let tenant = caller.tenant_id;
        let deadline = Instant::now() + MAX_WAIT_FOR_MOVE;
        let mut backoff = FIRST_BACKOFF;
        while Instant::now() < deadline {
            let (mut tx, location) = self.locate_and_begin(tenant).await?;
            let outcome = match work(&mut tx).await {
                Ok(value) => set_tenant_and_check_block(&mut tx, tenant, &location)
                    .await
                    .map(|is_write_blocked| (value, is_write_blocked)),
                Err(error) => Err(error),
            };

            match outcome {
                Ok((value, is_write_blocked)) => {
                    // Reads are still right while the rows are being copied. They are stale only
                    // once the tenant has its new location.
                    if is_write_blocked && self.moved_to(tenant, &location).await?.is_some() {
                        continue;
                    }
                    tx.commit().await?;
                    return Ok(value);
                }
                Err(error) if has_sqlstate(&error, &[WRITE_BLOCKED]) => {
                    drop(tx);
                    tokio::time::sleep(backoff).await;
                    backoff = (backoff * 2).min(MAX_BACKOFF);
                }
                Err(error) => {
                    if may_be_gone(&error) && self.moved_to(tenant, &location).await?.is_some() {
                        continue;
                    }
                    return Err(error.into());
                }
            }
        }
        Err(Error::Unavailable("the tenant's rows are being moved".to_owned()))
    }

    /// Begins a transaction at the tenant's cached location or, if the tenant turns out to have
    /// left that, at its new one. Returns the location that was used too.
    async fn locate_and_begin(
        &self,
        tenant: Uuid,
    ) -> Result<(Transaction<'static, Postgres>, Resource), Error> {
        let location = self.control.resource(tenant, &self.resource).await?;
        let opened = self.open(tenant, &location).await;
        let may_have_moved = match &opened {
            Ok(opened) => opened.is_write_blocked,
            Err(Error::Database(error)) => may_be_gone(error),
            Err(Error::Unavailable(_)) => true,
            Err(_) => false,
        };
        if may_have_moved && let Some(new_location) = self.moved_to(tenant, &location).await? {
            drop(opened);
            return Ok((self.open(tenant, &new_location).await?.tx, new_location));
        }
        Ok((opened?.tx, location))
    }

    /// Asks Tenantry for the tenant's location, and returns it if it is not `old`.
    async fn moved_to(&self, tenant: Uuid, old: &Resource) -> Result<Option<Resource>, Error> {
        let current = self.control.resource_anew(tenant, &self.resource).await?;
        let has_moved = LocationKey::of(&current) != LocationKey::of(old);
        Ok(has_moved.then_some(current))
    }

    async fn open(&self, tenant: Uuid, location: &Resource) -> Result<Opened, Error> {
        let url = self.connection_url(tenant, location).await?;
        let pool = match self.pools.get(&url).await {
            Some(pool) => pool,
            None => {
                let new_pool = self.options.clone().connect_lazy(&url)?;
                self.pools.get_with(url, async { new_pool }).await
            }
        };

        let opened = begin_for_tenant(&pool, tenant, location).await;
        // The password may have changed, so the next attempt fetches the URL again.
        if opened.as_ref().is_err_and(|error| has_sqlstate(error, &[INVALID_AUTHORIZATION])) {
            self.urls.invalidate(&LocationKey::of(location)).await;
        }
        Ok(opened?)
    }

    async fn connection_url(&self, tenant: Uuid, location: &Resource) -> Result<String, Error> {
        if let Some(url) = self.urls.get(&LocationKey::of(location)).await {
            return Ok(url);
        }
        let secrets = self.control.cached_secrets(tenant, &self.resource, Duration::ZERO).await?;
        let Some(url) = secrets.get("url").and_then(|url| url.as_str()) else {
            return Err(Error::Setup(format!("{} is not a postgres resource", self.resource)));
        };

        // Tenantry returns the secrets of the tenant's current location, which may no longer be
        // `location`. The user in the URL reveals that. An imported database may have no `user`
        // output, but it never moves.
        let user = location.outputs.get("user").and_then(|user| user.as_str());
        if user.is_some_and(|user| !url.contains(&format!("//{user}:"))) {
            return Err(Error::Unavailable("the tenant has moved".to_owned()));
        }
        self.urls.insert(LocationKey::of(location), url.to_owned()).await;
        Ok(url.to_owned())
    }
}

async fn begin_for_tenant(
    pool: &PgPool,
    tenant: Uuid,
    location: &Resource,
) -> Result<Opened, sqlx::Error> {
    let mut tx = pool.begin().await?;
    let is_write_blocked = set_tenant_and_check_block(&mut tx, tenant, location).await?;
    Ok(Opened { tx, is_write_blocked })
}

/// Sets `app.tenant_id` for the rest of the transaction, and returns whether the tenant's writes
/// are blocked at this location. One query does both, to save a round trip.
///
/// Tenantry installs the SQL functions with `fence` in their names as part of the write block.
async fn set_tenant_and_check_block(
    db: &mut PgConnection,
    tenant: Uuid,
    location: &Resource,
) -> Result<bool, sqlx::Error> {
    let sql = if location.placement == "pool" {
        "SELECT tenantry_is_fenced($1), set_config('app.tenant_id', $1, true)"
    } else {
        "SELECT current_schema() IS NULL OR to_regproc('tenantry_fence') IS NOT NULL,
                set_config('app.tenant_id', $1, true)"
    };
    sqlx::query_scalar(sql).bind(tenant.to_string()).fetch_one(db).await
}

fn has_sqlstate(error: &sqlx::Error, prefixes: &[&str]) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| prefixes.iter().any(|prefix| code.starts_with(prefix)))
}

/// Whether the error could be caused by using a location that the tenant has left.
fn may_be_gone(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::RowNotFound)
        || has_sqlstate(error, &LOCATION_GONE)
}
