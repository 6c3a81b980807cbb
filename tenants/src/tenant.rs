//! The tenant record.

use foundation::db::Json;
use foundation::{DateTime, TenantId, text_enum};

use crate::{Overrides, Slug};

/// Any JSON that the operator stores with a tenant.
pub type Metadata = serde_json::Map<String, serde_json::Value>;

text_enum! {
    /// A tenant's lifecycle status. Only the users of an `active` tenant get tokens.
    #[schema(as = TenantStatus)]
    Status {
        Onboarding = "onboarding",
        Active = "active",
        Suspended = "suspended",
        Offboarding = "offboarding",
        Deleted = "deleted",
    }
}

text_enum! {
    /// The states that a tenant passes through during onboarding, in order.
    OnboardingState {
        TenantCreated = "TENANT_CREATED",
        TenantProvisioned = "TENANT_PROVISIONED",
        BillingInitialized = "BILLING_INITIALIZED",
        UserCreated = "USER_CREATED",
        TenantActivated = "TENANT_ACTIVATED",
    }
}

text_enum! {
    /// Why a tenant is suspended.
    Suspension {
        Admin = "admin",
        NonPayment = "non_payment",
    }
}

/// One of the operator's customers: a row of the `tenants` table.
#[derive(Clone, Debug, PartialEq, sqlx::FromRow)]
pub struct Tenant {
    pub id: TenantId,
    pub slug: Slug,
    pub name: String,
    pub tier: String,
    pub status: Status,
    /// The last onboarding state that the tenant has reached.
    pub state: OnboardingState,
    /// The reasons for which the tenant is suspended. Empty if it is not.
    pub suspensions: Json<Vec<Suspension>>,
    pub overrides: Json<Overrides>,
    pub metadata: Json<Metadata>,
    pub created_at: DateTime,
    pub updated_at: DateTime,
}

impl Tenant {
    pub fn is_active(&self) -> bool {
        self.status == Status::Active
    }
}
