//! What happens to a tenant record.

use foundation::TenantId;

use crate::Slug;

foundation::events! {
    operator_only = false;

    TenantCreated = "tenant.created" { tenant_id: TenantId, name: String, slug: Slug, tier: String }
    TenantRenamed = "tenant.renamed" { tenant_id: TenantId, name: String }
    TenantMetadataChanged = "tenant.metadata_changed" { tenant_id: TenantId }
    TenantActivated = "tenant.activated" { tenant_id: TenantId, slug: Slug, tier: String }
    TenantDeleted = "tenant.deleted" { tenant_id: TenantId, slug: Slug }
}
