//! Tenant records, the tiers that tenants are on, and the entitlements that tiers give.

pub mod api;
mod auth_policy;
mod counts;
mod entitlements;
pub mod events;
mod operations;
mod slug;
mod store;
mod suspension;
mod tenant;
mod tier;

use foundation::Context;

pub use auth_policy::{AuthPolicy, Mfa};
pub use counts::TenantCount;
pub use entitlements::{Entitlements, Overrides};
pub use operations::{Draft, TenantChanges};
pub use slug::Slug;
pub use store::{TenantFilter, find, find_by_reference, find_many, lock, revised_since, save};
pub use tenant::{Metadata, OnboardingState, Status, Suspension, Tenant};
pub use tier::{DirectoryChoice, Placement, Tier, Tiers};

/// The operations on tenant records.
#[derive(Clone)]
pub struct Tenants {
    cx: Context,
    pub tiers: Tiers,
}

impl Tenants {
    pub fn new(cx: Context, tiers: Tiers) -> Self {
        Self { cx, tiers }
    }
}
