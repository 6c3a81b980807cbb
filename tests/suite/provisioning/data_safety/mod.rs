//! Tests that no committed row of a tenant is lost, whatever the schema, config edits and restores.
//!
//! A *move* copies a tenant's rows to another placement. The old copy is *retained*: it rejects
//! writes and is deleted only after `keep_removed`. Each tenant database holds a *witness record*
//! of its owner and its last move, so Tenantry can tell when its registry is out of date. After a
//! restore the installation is *held*: jobs that delete or charge wait until an operator releases
//! it.

/// Turns each function that takes an [`Engine`] into two tests: one for each database driver.
macro_rules! on_both_drivers {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::provisioning::data_safety::Engine;

            #[tokio::test]
            async fn sqlite() {
                super::$name(Engine::Sqlite).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL; run tests/full"]
            async fn postgres() {
                super::$name(Engine::Postgres).await;
            }
        }
    )+};
}

mod application;
mod config_edits;
mod copied_server;
mod hidden_rows;
mod installation;
mod manual;
mod model;
mod neighbours;
mod pause;
mod restores;
mod retention;
mod revival;
mod unprotected_tables;
mod unrecorded;
mod warnings;

use self::application::{Engine, IdFormat, Schema};
use self::installation::Installation;
use self::pause::PausePoint;
use crate::harness::*;

/// Longer than the default `keep_removed`.
const EIGHT_DAYS: TimeDelta = TimeDelta::days(8);
