//! The integration suite. It runs on SQLite, or on PostgreSQL under `tests/full`.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod authorization;
mod bad_input;
mod bootstrap;
mod browser;
mod cli;
mod config;
mod console;
mod crash;
mod harness;
mod invitations;
mod mail;
mod oidc;
mod onboarding_steps;
mod outbox;
mod rate_limits;
mod sign_in;
mod sqlite_driver;
mod story;
mod tenant_records;
mod users;
