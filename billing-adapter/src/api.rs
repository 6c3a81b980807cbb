//! The API routes for billing.

use axum::Json;
use axum::extract::State;
use foundation::http::Path;
use foundation::{Actor, Error, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Billing, BillingAccount};

pub fn routes() -> OpenApiRouter<Billing> {
    OpenApiRouter::new().routes(routes!(get_billing))
}

/// Read a tenant's billing account
///
/// The account exists from `BILLING_INITIALIZED` on.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/billing", tag = "Billing",
    responses((status = OK, description = "The account", body = BillingAccount)))]
async fn get_billing(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<BillingAccount>> {
    let account = billing.find(&actor, tenant_id).await?;
    account.map(Json).ok_or_else(|| Error::not_found("billing account"))
}
