//! The `tenantry` program, as a library so that tests can run a node in their own process.
//!
//! | Module | Job |
//! | --- | --- |
//! | [`cli`] | Parses the command line and runs the command |
//! | `dev` | `tenantry dev`: a local installation with an inbox and a demo application |
//! | `server` | A running node: listeners, routes, middleware, metrics and logs |
//! | `setup` | Creates and checks an installation: `init`, `bootstrap` and `doctor` |
//! | [`app`] | Builds the services of the other crates and connects them |
//! | [`config`] | Loads and validates the config file |
//!
//! Each module imports only from those below it in this table.

pub mod app;
pub mod cli;
pub mod config;
mod dev;
mod private_files;
mod server;
mod setup;

pub use server::api::Api;
pub use server::node;
pub use setup::bootstrap;
