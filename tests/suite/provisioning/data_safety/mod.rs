//! No acknowledged row is lost, whatever the schema, the config edits and the backups.

/// Makes a test of each of these functions for each database driver.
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

use self::application::{Engine, Schema, Spelling};
use self::installation::Installation;
use self::pause::Moment;
use crate::harness::*;

/// Longer than the default `keep_removed`.
const EIGHT_DAYS: TimeDelta = TimeDelta::days(8);
