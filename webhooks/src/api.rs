//! The API routes for webhooks.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Body, Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Context, Result};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::{Delivery, DeliveryId, DeliveryStatus, Webhook, WebhookId, WebhookSettings};

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new()
        .routes(routes!(list_webhooks, create_webhook))
        .routes(routes!(get_webhook, update_webhook, delete_webhook))
        .routes(routes!(list_deliveries))
        .routes(routes!(replay_delivery))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DeliveryFilter {
    #[param(inline)]
    status: Option<DeliveryStatus>,
}

/// List webhooks
#[utoipa::path(get, path = "/api/v1/webhooks", tag = "Webhooks", params(Paging),
    responses((status = OK, description = "A page of webhooks", body = Page<Webhook>)))]
async fn list_webhooks(
    State(cx): State<Context>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Webhook>>> {
    crate::list(&cx, &actor, &paging).await.map(Json)
}

/// Add a webhook
///
/// Only this answer has its signing secret.
#[utoipa::path(post, path = "/api/v1/webhooks", tag = "Webhooks", params(IdempotencyKey),
    request_body = WebhookSettings,
    responses((status = CREATED, description = "The webhook", body = Webhook)))]
async fn create_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Creating(settings, idempotency): Creating<WebhookSettings>,
) -> Result<(StatusCode, Json<Webhook>)> {
    Ok((StatusCode::CREATED, Json(crate::create(&cx, &actor, settings, &idempotency).await?)))
}

/// Read a webhook
#[utoipa::path(get, path = "/api/v1/webhooks/{webhook_id}", tag = "Webhooks",
    responses((status = OK, description = "The webhook", body = Webhook)))]
async fn get_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
) -> Result<Json<Webhook>> {
    crate::get(&cx, &actor, webhook_id).await.map(Json)
}

/// Change a webhook
#[utoipa::path(patch, path = "/api/v1/webhooks/{webhook_id}", tag = "Webhooks",
    request_body = WebhookSettings,
    responses((status = OK, description = "The webhook", body = Webhook)))]
async fn update_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
    Body(settings): Body<WebhookSettings>,
) -> Result<Json<Webhook>> {
    crate::update(&cx, &actor, webhook_id, settings).await.map(Json)
}

/// Delete a webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{webhook_id}", tag = "Webhooks",
    responses((status = NO_CONTENT, description = "Deleted, with its deliveries")))]
async fn delete_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
) -> Result<StatusCode> {
    crate::delete(&cx, &actor, webhook_id).await.map(|()| StatusCode::NO_CONTENT)
}

/// List a webhook's deliveries
///
/// Newest first, each with its attempts.
#[utoipa::path(get, path = "/api/v1/webhooks/{webhook_id}/deliveries", tag = "Webhooks",
    params(DeliveryFilter, Paging),
    responses((status = OK, description = "A page of deliveries", body = Page<Delivery>)))]
async fn list_deliveries(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
    Query(filter): Query<DeliveryFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Delivery>>> {
    crate::deliveries(&cx, &actor, webhook_id, filter.status, &paging).await.map(Json)
}

/// Replay a delivery
///
/// It is sent again with the same `webhook-id`.
#[utoipa::path(post, path = "/api/v1/webhooks/{webhook_id}/deliveries/{delivery_id}/replay",
    tag = "Webhooks",
    responses((status = ACCEPTED, description = "The delivery", body = Delivery)))]
async fn replay_delivery(
    State(cx): State<Context>,
    actor: Actor,
    Path((webhook_id, delivery_id)): Path<(WebhookId, DeliveryId)>,
) -> Result<(StatusCode, Json<Delivery>)> {
    Ok((StatusCode::ACCEPTED, Json(crate::replay(&cx, &actor, webhook_id, delivery_id).await?)))
}
