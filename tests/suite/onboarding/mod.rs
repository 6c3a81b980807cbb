//! Tests of the workflows that onboard, change and offboard tenants, and of imports.

pub mod import;
mod lifecycle;
mod random_faults;
mod steps;
