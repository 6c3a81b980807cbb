//! The integration suite. It runs on SQLite, or on PostgreSQL under `tests/full`.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod authorization;
mod backup;
mod bad_input;
mod billing;
mod bootstrap;
mod browser;
mod cli;
mod command_driver;
mod config;
mod crash;
mod data_safety;
mod doctor;
mod example;
mod federation;
mod gateway;
mod harness;
mod identity;
mod import;
mod invitations;
mod lifecycle;
mod mail;
mod oidc;
mod onboarding_steps;
mod outbox;
mod pages;
mod postgres_driver;
mod production;
mod random_faults;
mod rate_limits;
mod reconcile;
mod rollouts;
mod schema;
mod schemathesis;
mod sdk;
mod sign_in;
mod soak;
mod sqlite_driver;
mod sqlite_moves;
mod story;
mod tenant_records;
mod upgrade;
mod users;
mod webhook_driver;
mod webhooks;
