//! The API routes for billing and usage.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{OneOrMany, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Error, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::usage::{UsageFilter, UsageReceipt, UsageRecord, UsageReport, UsageTotal};
use crate::{Billing, BillingView, PaymentLink};

pub fn routes() -> OpenApiRouter<Billing> {
    OpenApiRouter::new()
        .routes(routes!(get_billing))
        .routes(routes!(retry_billing))
        .routes(routes!(create_payment_link))
        .routes(routes!(list_usage, record_usage))
        .routes(routes!(list_unsent_usage))
}

/// Read a tenant's billing account
///
/// The account exists once the tenant's onboarding has reached `BILLING_INITIALIZED`.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/billing", tag = "Billing",
    responses((status = OK, description = "The account", body = BillingView)))]
async fn get_billing(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<BillingView>> {
    let account = billing.find(&actor, tenant_id).await?;
    account.map(Json).ok_or_else(|| Error::not_found("billing account"))
}

/// Retry a tenant's billing
///
/// Sends again what the payment provider has rejected, including usage. If the tenant's price never
/// reached the provider, the price that its tier has in the config now is used.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/billing/retry", tag = "Billing",
    responses((status = ACCEPTED, description = "The account", body = BillingView)))]
async fn retry_billing(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<(StatusCode, Json<BillingView>)> {
    Ok((StatusCode::ACCEPTED, Json(billing.retry(&actor, tenant_id).await?)))
}

/// Get a link to pay or to manage billing
///
/// Returns the payment provider's page for the open invoice or, if nothing is owed, its billing
/// portal. If the subscription has ended, this starts a new one, which charges nothing until its
/// first invoice is paid.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/billing/link", tag = "Billing",
    responses((status = OK, description = "The link", body = PaymentLink)))]
async fn create_payment_link(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
) -> Result<Json<PaymentLink>> {
    billing.payment_link(&actor, tenant_id).await.map(Json)
}

/// Record usage
///
/// Send one record, or up to 1,000 as an array or as `{"items": [...]}`. If any record is invalid,
/// none is stored. A service with the scope `tenantry:usage` may call this for any tenant.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/usage", tag = "Billing",
    request_body = UsageRecord,
    responses((status = ACCEPTED, description = "What was counted", body = UsageReceipt)))]
async fn record_usage(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    OneOrMany(records): OneOrMany<UsageRecord>,
) -> Result<(StatusCode, Json<UsageReceipt>)> {
    Ok((StatusCode::ACCEPTED, Json(billing.record_usage(&actor, tenant_id, records).await?)))
}

/// List usage totals
///
/// Returns one total for each period and meter, oldest first.
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/usage", tag = "Billing",
    params(UsageFilter, Paging),
    responses((status = OK, description = "A page of totals", body = Page<UsageTotal>)))]
async fn list_usage(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(filter): Query<UsageFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<UsageTotal>>> {
    billing.usage(&actor, tenant_id, filter, &paging).await.map(Json)
}

/// List usage that has not reached the provider
#[utoipa::path(get, path = "/api/v1/tenants/{tenant_id}/usage/unsent", tag = "Billing",
    params(Paging),
    responses((status = OK, description = "A page of reports", body = Page<UsageReport>)))]
async fn list_unsent_usage(
    State(billing): State<Billing>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<UsageReport>>> {
    billing.unsent_usage(&actor, tenant_id, &paging).await.map(Json)
}
