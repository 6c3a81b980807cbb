//! What makes and removes resources. A driver knows nothing of our database.

mod call;
mod command;
mod database;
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
use uuid::Uuid;

pub use call::{Answer, Call, Instance, Journal, MAX_VALUES_BYTES, Reply, Report, TenantFacts};
pub use command::supervisor;
pub(crate) use database::{DatabaseAdmin, Found, Observation, WitnessState};

use self::database::{Backend, DatabaseDriver};
use crate::{DriverKind, ResourceConfig};

/// Of a script's or webhook's resource whose config names none.
const FIRST_VERSION: &str = "1";

/// What drivers need of the machine that they run on.
pub struct Host {
    pub data_dir: PathBuf,
    /// Our own binary, which supervises scripts.
    pub executable: PathBuf,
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
}

/// A resource's driver and, if it is a database, the means to look into its instances.
pub(crate) struct Built {
    pub driver: Arc<dyn Driver>,
    pub database: Option<Arc<dyn DatabaseAdmin>>,
}

impl Built {
    fn database(backend: impl Backend, config: &ResourceConfig) -> Self {
        let driver = Arc::new(DatabaseDriver::new(backend, config));
        Self { driver: driver.clone(), database: Some(driver) }
    }

    fn custom(driver: impl Driver + 'static) -> Self {
        Self { driver: Arc::new(driver), database: None }
    }
}

pub(crate) fn build(
    cx: &Context,
    host: &Host,
    name: &str,
    config: &ResourceConfig,
) -> Result<Built> {
    Ok(match config.driver {
        DriverKind::Sqlite => Built::database(sqlite::Sqlite::new(cx, name, config), config),
        DriverKind::Postgres => Built::database(postgres::Postgres::new(cx, name, config)?, config),
        DriverKind::Command => Built::custom(command::Command::new(host, config)),
        DriverKind::Webhook => Built::custom(webhook::Webhook::new(cx, config)?),
    })
}
