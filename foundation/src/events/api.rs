//! The API route of the audit log.

use axum::Json;
use axum::extract::State;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{EventFilter, RecordedEvent};
use crate::http::Query;
use crate::paging::{Page, Paging};
use crate::{Actor, Context, Result};

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new().routes(routes!(list_events))
}

/// List events
///
/// Returns the audit log, newest first. A tenant's admin sees only their own tenant's events, and
/// not those about infrastructure.
#[utoipa::path(get, path = "/api/v1/events", tag = "Events", params(EventFilter, Paging),
    responses((status = OK, description = "A page of events", body = Page<RecordedEvent>)))]
async fn list_events(
    State(cx): State<Context>,
    actor: Actor,
    Query(filter): Query<EventFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<RecordedEvent>>> {
    super::list(&cx.db, &actor, filter, &paging).await.map(Json)
}
