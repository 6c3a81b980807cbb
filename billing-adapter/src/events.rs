//! What happens to a billing account.

use foundation::TenantId;

foundation::events! {
    operator_only = false;

    AccountOpened = "billing.opened" { tenant_id: TenantId, tier: String, price: Option<String> }
    AccountReopened = "billing.reopened" { tenant_id: TenantId }
    AccountCancelled = "billing.cancelled" { tenant_id: TenantId }
}
