//! The integration suite. It runs on SQLite, or on PostgreSQL under `tests/full`.
//!
//! There is one folder for each crate. `e2e` has the tests that cross the whole product, `soak`
//! has the long fault test, and `harness` has the helpers that all tests share.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod admin_console;
mod backup;
mod billing;
mod control_plane;
mod e2e;
mod foundation;
mod harness;
mod identity;
mod migrations;
mod onboarding;
mod provisioning;
mod sdk;
mod soak;
mod tenants;
mod webhooks;
