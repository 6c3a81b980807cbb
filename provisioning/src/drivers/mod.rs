//! What makes and removes resources. A driver knows nothing of our database.

mod migrations;
mod sqlite;

use std::sync::Arc;

use async_trait::async_trait;
use foundation::outbox::Failure;

use crate::{DriverKind, Resource, ResourceConfig, Values};

/// The resource to work on.
pub struct Target<'a> {
    pub resource: &'a Resource,
    /// The pool, if the resource is a tenant's share of one.
    pub pool: Option<&'a Resource>,
}

/// What exists after provisioning.
pub struct Made {
    pub version: String,
    pub outputs: Values,
}

/// Any call may be repeated, also after one that was cut short.
#[async_trait]
pub trait Driver: Send + Sync {
    /// The version that a resource would get now.
    async fn version(&self) -> Result<String, Failure>;

    /// Makes the resource, or brings it to the current version.
    async fn provision(&self, target: &Target<'_>) -> Result<Made, Failure>;

    /// Removes the resource or, for a share, the tenant's data in the pool.
    async fn deprovision(&self, target: &Target<'_>) -> Result<(), Failure>;
}

pub(crate) fn build(config: &ResourceConfig) -> Arc<dyn Driver> {
    match config.driver {
        DriverKind::Sqlite => Arc::new(sqlite::Sqlite::new(config)),
    }
}

/// An SQL identifier, whatever its characters.
fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn sql_failure(doing: &str, error: &sqlx::Error) -> Failure {
    let cause = match error.as_database_error() {
        Some(refusal) => format!("{doing}: {}", refusal.message()),
        None => format!("{doing}: {error}"),
    };
    if foundation::db::is_outage(error) {
        Failure::transient(cause)
    } else {
        Failure::permanent(cause)
    }
}
