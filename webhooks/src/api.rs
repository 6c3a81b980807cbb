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

use crate::{
    Delivery, DeliveryId, DeliveryStatus, Webhook, WebhookId, WebhookSettings, operations,
};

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
    let page = operations::list(&cx, &actor, &paging).await?;
    Ok(Json(page))
}

/// Add a webhook
///
/// The response contains the webhook's signing secret. Store it, because it cannot be read later.
#[utoipa::path(post, path = "/api/v1/webhooks", tag = "Webhooks", params(IdempotencyKey),
    request_body = WebhookSettings,
    responses((status = CREATED, description = "The webhook", body = Webhook)))]
async fn create_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Creating(settings, idempotency): Creating<WebhookSettings>,
) -> Result<(StatusCode, Json<Webhook>)> {
    let webhook = operations::create(&cx, &actor, settings, &idempotency).await?;
    Ok((StatusCode::CREATED, Json(webhook)))
}

/// Read a webhook
#[utoipa::path(get, path = "/api/v1/webhooks/{webhook_id}", tag = "Webhooks",
    responses((status = OK, description = "The webhook", body = Webhook)))]
async fn get_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
) -> Result<Json<Webhook>> {
    let webhook = operations::get(&cx, &actor, webhook_id).await?;
    Ok(Json(webhook))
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
    let webhook = operations::update(&cx, &actor, webhook_id, settings).await?;
    Ok(Json(webhook))
}

/// Delete a webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{webhook_id}", tag = "Webhooks",
    responses((status = NO_CONTENT,
        description = "The webhook and its deliveries are deleted")))]
async fn delete_webhook(
    State(cx): State<Context>,
    actor: Actor,
    Path(webhook_id): Path<WebhookId>,
) -> Result<StatusCode> {
    operations::delete(&cx, &actor, webhook_id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a webhook's deliveries
///
/// Returns the deliveries, newest first, each with its attempts.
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
    let page = operations::deliveries(&cx, &actor, webhook_id, filter.status, &paging).await?;
    Ok(Json(page))
}

/// Replay a delivery
///
/// Sends the event again, with the same `webhook-id` header as before.
#[utoipa::path(post, path = "/api/v1/webhooks/{webhook_id}/deliveries/{delivery_id}/replay",
    tag = "Webhooks",
    responses((status = ACCEPTED, description = "The delivery", body = Delivery)))]
async fn replay_delivery(
    State(cx): State<Context>,
    actor: Actor,
    Path((webhook_id, delivery_id)): Path<(WebhookId, DeliveryId)>,
) -> Result<(StatusCode, Json<Delivery>)> {
    let delivery = operations::replay(&cx, &actor, webhook_id, delivery_id).await?;
    Ok((StatusCode::ACCEPTED, Json(delivery)))
}
