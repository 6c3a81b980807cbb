//! The API routes for imports.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use foundation::http::{IdempotencyKey, Path, Query, Upload};
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::secrets::{base64url, sha256};
use foundation::{Actor, Permission, Result, TenantId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Import, ImportId, ImportOptions, Problem};
use crate::Onboarding;

pub fn routes() -> OpenApiRouter<Onboarding> {
    OpenApiRouter::new()
        .routes(routes!(import_tenants))
        .routes(routes!(import_users))
        .routes(routes!(show_import))
        .routes(routes!(list_import_problems))
}

type Accepted = Result<(StatusCode, Json<Import>)>;

async fn start_import(
    onboarding: Onboarding,
    actor: Actor,
    tenant_id: Option<TenantId>,
    options: ImportOptions,
    request: Request,
) -> Accepted {
    // `Onboarding::import` checks this too, but only after the large body has been read.
    actor.require_for_owner(Permission::RunImports, tenant_id)?;
    let idempotency_key = request.headers().get("idempotency-key").cloned();
    let uri = request.uri().clone();
    let file = Upload::read(request).await?;

    let fingerprint = || format!("{uri} {}", base64url(sha256(&file.bytes)));
    let idempotency = Idempotency::from_header(idempotency_key.as_ref(), fingerprint)?;
    let import = onboarding.import(&actor, tenant_id, file, options, &idempotency).await?;
    Ok((StatusCode::ACCEPTED, Json(import)))
}

/// Import tenants
///
/// The body is a file in CSV, JSON or JSON Lines, of up to 64 MiB.
#[utoipa::path(post, path = "/api/v1/imports", tag = "Imports",
    params(ImportOptions, IdempotencyKey),
    request_body(content = String, content_type = "text/plain"),
    responses((status = ACCEPTED, description = "The import, now queued", body = Import)))]
async fn import_tenants(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Query(options): Query<ImportOptions>,
    request: Request,
) -> Accepted {
    start_import(onboarding, actor, None, options, request).await
}

/// Import users
///
/// The body is a file in CSV, JSON or JSON Lines, of up to 64 MiB.
#[utoipa::path(post, path = "/api/v1/tenants/{tenant_id}/imports", tag = "Imports",
    params(ImportOptions, IdempotencyKey),
    request_body(content = String, content_type = "text/plain"),
    responses((status = ACCEPTED, description = "The import, now queued", body = Import)))]
async fn import_users(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(tenant_id): Path<TenantId>,
    Query(options): Query<ImportOptions>,
    request: Request,
) -> Accepted {
    start_import(onboarding, actor, Some(tenant_id), options, request).await
}

/// Show an import
#[utoipa::path(get, path = "/api/v1/imports/{import_id}", tag = "Imports",
    responses((status = OK, description = "The import", body = Import)))]
async fn show_import(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(id): Path<ImportId>,
) -> Result<Json<Import>> {
    onboarding.find_import(&actor, id).await.map(Json)
}

/// List an import's problems
#[utoipa::path(get, path = "/api/v1/imports/{import_id}/problems", tag = "Imports", params(Paging),
    responses((status = OK, description = "A page of problems, by row", body = Page<Problem>)))]
async fn list_import_problems(
    State(onboarding): State<Onboarding>,
    actor: Actor,
    Path(id): Path<ImportId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Problem>>> {
    onboarding.import_problems(&actor, id, &paging).await.map(Json)
}
