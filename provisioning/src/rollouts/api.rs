//! The API routes for rollouts.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use foundation::http::{Creating, IdempotencyKey, Path, Query};
use foundation::paging::{Page, Paging};
use foundation::{Actor, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{NewRollout, Rollout, RolloutId};
use crate::Provisioning;

pub fn routes() -> OpenApiRouter<Provisioning> {
    OpenApiRouter::new()
        .routes(routes!(list_rollouts, start_rollout))
        .routes(routes!(get_rollout))
        .routes(routes!(pause_rollout))
        .routes(routes!(resume_rollout))
}

/// Start a rollout
///
/// A rollout updates every instance of a resource to one version, in waves. It replaces a paused or
/// failed rollout of the same resource. If a rollout of that resource is running, the response is
/// 409.
#[utoipa::path(post, path = "/api/v1/rollouts", tag = "Rollouts", params(IdempotencyKey),
    request_body = NewRollout,
    responses((status = ACCEPTED, description = "The rollout", body = Rollout)))]
async fn start_rollout(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Creating(new, idempotency): Creating<NewRollout>,
) -> Result<(StatusCode, Json<Rollout>)> {
    let rollout = provisioning.start_rollout(&actor, new, &idempotency).await?;
    Ok((StatusCode::ACCEPTED, Json(rollout)))
}

/// List rollouts
///
/// Returns the newest rollouts first.
#[utoipa::path(get, path = "/api/v1/rollouts", tag = "Rollouts", params(Paging),
    responses((status = OK, description = "A page of rollouts", body = Page<Rollout>)))]
async fn list_rollouts(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Rollout>>> {
    provisioning.rollouts(&actor, &paging).await.map(Json)
}

/// Read a rollout
#[utoipa::path(get, path = "/api/v1/rollouts/{rollout_id}", tag = "Rollouts",
    responses((status = OK, description = "The rollout", body = Rollout)))]
async fn get_rollout(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(rollout_id): Path<RolloutId>,
) -> Result<Json<Rollout>> {
    provisioning.rollout(&actor, rollout_id).await.map(Json)
}

/// Pause a rollout
///
/// The current wave finishes, and no new wave begins.
#[utoipa::path(post, path = "/api/v1/rollouts/{rollout_id}/pause", tag = "Rollouts",
    responses((status = OK, description = "The rollout", body = Rollout)))]
async fn pause_rollout(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(rollout_id): Path<RolloutId>,
) -> Result<Json<Rollout>> {
    provisioning.pause_rollout(&actor, rollout_id).await.map(Json)
}

/// Resume a rollout
///
/// Continues a paused or failed rollout with the instances that still need the update. Instances
/// whose update failed are retried first.
#[utoipa::path(post, path = "/api/v1/rollouts/{rollout_id}/resume", tag = "Rollouts",
    responses((status = OK, description = "The rollout", body = Rollout)))]
async fn resume_rollout(
    State(provisioning): State<Provisioning>,
    actor: Actor,
    Path(rollout_id): Path<RolloutId>,
) -> Result<Json<Rollout>> {
    provisioning.resume_rollout(&actor, rollout_id).await.map(Json)
}
