//! Tests of the drivers, rollouts and reconciliation, and of the safety of tenants' data.
//!
//! A resource has one of three placements. In a *pool*, tenants share tables and are told apart by
//! `tenant_id`. In a *bridge*, each tenant has its own schema. In a *silo*, each tenant has its own
//! database. The *registry* is Tenantry's table of the resources that it has created.

mod command_driver;
mod data_safety;
mod postgres_driver;
pub mod reconcile;
pub mod rollouts;
mod sqlite_driver;
mod sqlite_moves;
mod webhook_driver;

use crate::harness::{Value, text};

/// The trials in the report of `tenantry rehearse`, each as `resource placement action: verdict`.
fn trials(report: &Value) -> Vec<String> {
    let describe = |trial: &Value| {
        let [resource, placement, action, verdict] =
            ["resource", "placement", "action", "verdict"].map(|field| text(&trial[field]));
        format!("{resource} {placement} {action}: {verdict}")
    };
    report["trials"].as_array().unwrap().iter().map(describe).collect()
}
