//! Where a webhook provisioner that answered 202 reports back. The URL itself is its credential.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use foundation::http::{Body, Query};
use foundation::outbox::Failure;
use foundation::{Context, Error, Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::store;
use crate::drivers::{Answer, Report};
use crate::{Provisioning, Resource, ResourceId, operation};

const TOKEN: &str = "provisioner callback";
const ANSWER: &str = "provisioner answer";

#[derive(Serialize, Deserialize)]
struct Token {
    resource: ResourceId,
    tenant: Option<TenantId>,
    call: Uuid,
    version: String,
}

#[derive(Deserialize)]
struct Fields {
    token: String,
}

pub fn routes() -> Router<Provisioning> {
    Router::new().route("/provisioning/callback", post(receive))
}

pub fn url(cx: &Context, row: &Resource, call: Uuid, version: &str) -> Result<String> {
    let token =
        Token { resource: row.id, tenant: row.tenant_id, call, version: version.to_owned() };
    let token = cx.data_key.seal_text(TOKEN, &token)?;
    Ok(cx.public_url.join(&format!("/provisioning/callback?token={token}")))
}

pub fn open(cx: &Context, sealed: &[u8]) -> Result<Result<Report, Failure>> {
    let (answer, version): (Answer, String) = cx.data_key.open(ANSWER, sealed)?;
    Ok(answer.into_report().map(|report| report.at(version)))
}

async fn receive(
    State(Provisioning { cx, .. }): State<Provisioning>,
    Query(Fields { token }): Query<Fields>,
    Body(answer): Body<Answer>,
) -> Result<StatusCode> {
    let token = cx.data_key.open_text::<Token>(TOKEN, &token);
    let Token { resource, tenant, call, version } =
        token.map_err(|_| Error::not_found("callback"))?;
    let sealed = cx.data_key.seal(ANSWER, &(answer, version))?;
    let mut tx = cx.db.begin().await?;
    if !store::answer(&mut tx, resource, call, &sealed).await? {
        let detail = "This call has been answered already, or its deadline has passed.";
        return Err(Error::new(StatusCode::GONE, "call_over", detail));
    }
    tx.hasten(operation::lane_of(tenant), &resource.to_string()).await?;
    tx.commit().await.map(|()| StatusCode::NO_CONTENT)
}
