//! Tests of the binary: its commands, its config, and the API as a whole.

mod authorization;
mod bad_input;
mod bootstrap;
mod cli;
mod config;
mod doctor;
mod production;
mod schemathesis;
