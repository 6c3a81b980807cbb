//! Drivers: the code that creates, changes and removes a resource's instances.
//!
//! A driver receives a [`Call`] and returns a [`Reply`]. It never uses Tenantry's own database.
//!
//! | Module | Contents |
//! | --- | --- |
//! | `call` | What a driver receives and returns |
//! | `command` | The driver that runs the operator's script |
//! | `webhook` | The driver that calls the operator's service |
//! | `database` | The safety rules that both database drivers follow |
//! | `postgres`, `sqlite` | The SQL of each database engine |
//! | `migrations` | Reads the application's migration files |
//! | `sql` | Quoting, and converting a database's errors |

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

pub use call::{Answer, Call, CallJournal, Instance, MAX_VALUES_BYTES, Reply, Report, TenantInfo};
pub use command::supervisor;
pub(crate) use database::{DatabaseAdmin, DiscoveredInstance, Observation, WitnessState};

use self::database::{Backend, DatabaseDriver};
use crate::{DriverKind, ResourceConfig};

/// The version of a `command` or `webhook` resource whose config has no `version`.
const FIRST_VERSION: &str = "1";

/// What drivers need to know about the machine that they run on.
pub struct Host {
    pub data_dir: PathBuf,
    /// The path of the `tenantry` binary, which also serves as the supervisor of scripts.
    pub executable: PathBuf,
}

/// Carries out actions on the instances of one configured resource.
#[async_trait]
pub trait Driver: Send + Sync {
    /// The resource's version according to the config, or to its migrations folder.
    async fn version(&self) -> Result<String, Failure>;

    /// Carries out one action. It must be safe to repeat, also after it was interrupted.
    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure>;

    /// Whether an interrupted call is known to have ended. If this returns false, the next call for
    /// the resource waits until the interrupted call's deadline.
    fn has_ended(&self, _call: Uuid) -> bool {
        true
    }
}

/// A resource's driver and, for a database, the interface for inspecting its instances.
pub(crate) struct BuiltDriver {
    pub driver: Arc<dyn Driver>,
    pub database: Option<Arc<dyn DatabaseAdmin>>,
}

impl BuiltDriver {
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
) -> Result<BuiltDriver> {
    Ok(match config.driver {
        DriverKind::Sqlite => BuiltDriver::database(sqlite::Sqlite::new(cx, name, config), config),
        DriverKind::Postgres => {
            BuiltDriver::database(postgres::Postgres::new(cx, name, config)?, config)
        }
        DriverKind::Command => BuiltDriver::custom(command::Command::new(host, config)),
        DriverKind::Webhook => BuiltDriver::custom(webhook::Webhook::new(cx, config)?),
    })
}
