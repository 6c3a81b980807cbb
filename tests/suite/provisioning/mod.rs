//! Tests of the drivers, rollouts and reconciliation, and of the safety of tenants' data.

mod command_driver;
mod data_safety;
mod postgres_driver;
pub mod reconcile;
pub mod rollouts;
mod sqlite_driver;
mod sqlite_moves;
mod webhook_driver;
