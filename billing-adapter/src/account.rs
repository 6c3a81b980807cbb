//! A tenant's billing account.

use foundation::{DateTime, Email, TenantId, text_enum};
use serde::Serialize;
use utoipa::ToSchema;

use crate::ProviderKind;

text_enum! {
    /// Whether the provider knows what we know.
    #[schema(as = BillingStatus)]
    SyncStatus {
        Pending = "pending",
        Synced = "synced",
        Failed = "failed",
    }
}

#[derive(Debug, Serialize, sqlx::FromRow, ToSchema)]
pub struct BillingAccount {
    pub tenant_id: TenantId,
    pub provider: ProviderKind,
    pub status: SyncStatus,
    pub tier: String,
    pub price: Option<String>,
    /// Where invoices go.
    pub email: Option<Email>,
    pub trial_ends_at: Option<DateTime>,
    pub created_at: DateTime,
    pub cancelled_at: Option<DateTime>,
}
