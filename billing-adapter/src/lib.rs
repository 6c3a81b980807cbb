//! Billing accounts: what each tenant is billed for, and whether the provider knows.

mod account;
pub mod api;
mod config;
mod events;
mod operations;
mod store;

use foundation::Context;

pub use account::{BillingAccount, SyncStatus};
pub use config::{BillingConfig, ProviderKind};
pub use store::find_many;

#[derive(Clone)]
pub struct Billing {
    cx: Context,
    provider: ProviderKind,
}

impl Billing {
    pub fn new(cx: Context, config: &BillingConfig) -> Self {
        Self { cx, provider: config.provider }
    }
}
