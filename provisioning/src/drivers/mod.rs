//! What makes and removes resources. A driver knows nothing of our database.

mod call;
mod command;
mod migrations;
mod postgres;
mod sql;
mod sqlite;
mod webhook;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{Context, Result};
use tenants::Placement;
use uuid::Uuid;

pub use call::{Answer, Call, Instance, Journal, MAX_VALUES_BYTES, Reply, Report, TenantFacts};
pub use command::supervisor;

use crate::{DriverKind, ResourceConfig, ResourceId};

/// Of a script's or webhook's resource whose config names none.
const FIRST_VERSION: &str = "1";

/// What drivers need of the machine that they run on.
pub struct Host {
    pub data_dir: PathBuf,
    /// Our own binary, which supervises scripts.
    pub executable: PathBuf,
}

/// An instance that a driver has found, and can prove to be of its own making.
pub struct Found {
    pub id: ResourceId,
    /// Where it is, in words or as a path.
    pub place: String,
}

#[async_trait]
pub trait Driver: Send + Sync {
    /// The version that the config and its files stand for.
    async fn version(&self) -> Result<String, Failure>;

    /// Any call may be repeated, also after one that was cut short.
    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure>;

    /// Whether an interrupted call is known to be over before its deadline.
    fn has_ended(&self, _call: Uuid) -> bool {
        true
    }

    /// Fails if an instance is gone, or has migrations that the folder contradicts.
    async fn audit(&self, _instance: &Instance) -> Result<(), Failure> {
        Ok(())
    }

    /// Why the tenant's data cannot safely go from there to this placement, whose pool may exist.
    async fn obstacles(
        &self,
        _from: &Instance,
        _to: Placement,
        _pool: Option<&Instance>,
    ) -> Result<Vec<String>, Failure> {
        Ok(Vec::new())
    }

    async fn inventory(&self) -> Result<Vec<Found>, Failure> {
        Ok(Vec::new())
    }

    /// Removes something that [`Self::inventory`] found.
    async fn discard(&self, _found: &Found) -> Result<(), Failure> {
        Ok(())
    }
}

pub(crate) fn build(
    cx: &Context,
    host: &Host,
    name: &str,
    config: &ResourceConfig,
) -> Result<Arc<dyn Driver>> {
    Ok(match config.driver {
        DriverKind::Sqlite => Arc::new(sqlite::Sqlite::new(cx, name, config)),
        DriverKind::Postgres => Arc::new(postgres::Postgres::new(cx, name, config)?),
        DriverKind::Command => Arc::new(command::Command::new(host, config)),
        DriverKind::Webhook => Arc::new(webhook::Webhook::new(cx, config)?),
    })
}
