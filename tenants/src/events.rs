//! The audit events about tenant records.

use foundation::{DateTime, TenantId};

use crate::{Overrides, Slug, Suspension};

foundation::events! {
    operator_only = false;

    TenantCreated = "tenant.created" { tenant_id: TenantId, name: String, slug: Slug, tier: String }
    TenantRenamed = "tenant.renamed" { tenant_id: TenantId, name: String }
    TenantMetadataChanged = "tenant.metadata_changed" { tenant_id: TenantId }
    TenantActivated = "tenant.activated" { tenant_id: TenantId, slug: Slug, tier: String }
    TenantSuspended = "tenant.suspended" { tenant_id: TenantId, reason: Suspension }
    TenantResumed = "tenant.resumed" { tenant_id: TenantId }
    TierChanged = "tenant.tier_changed" { tenant_id: TenantId, from: String, to: String }
    TenantOffboarding = "tenant.offboarding" { tenant_id: TenantId, delete_after: Option<DateTime> }
    OffboardingCancelled = "tenant.offboarding_cancelled" { tenant_id: TenantId }
    EntitlementsChanged = "tenant.entitlements_changed" {
        tenant_id: TenantId, overrides: Overrides,
    }
    TenantDeleted = "tenant.deleted" { tenant_id: TenantId, slug: Slug }
}
