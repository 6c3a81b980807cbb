//! A running node: what it listens on, which routes it serves, and what it reports about itself.

pub mod api;
mod grpc;
mod metrics;
mod middleware;
pub mod node;
pub mod openapi;
mod routes;
pub mod telemetry;
