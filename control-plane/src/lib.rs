//! The command line, the config file, bootstrap, and the wiring of the services into a node.

mod api;
pub mod app;
pub mod bootstrap;
pub mod cli;
pub mod config;
mod dev;
mod doctor;
mod drift;
mod files;
mod grpc;
mod master_key;
pub mod node;
mod openapi;
mod routes;
mod scrape;
mod starter;
mod telemetry;
mod traffic;
