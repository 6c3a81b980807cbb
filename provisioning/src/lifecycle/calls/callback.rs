//! The route to which a webhook provisioner posts its answer after it has responded with 202.
//!
//! The route needs no other authentication, because its URL contains a sealed token for one call.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use foundation::http::{Body, Query};
use foundation::{Context, Error, ErrorCode, Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{CallOutcome, store};
use crate::drivers::Answer;
use crate::lifecycle::operation;
use crate::{Provisioning, Resource, ResourceId};

const TOKEN_PURPOSE: &str = "provisioner callback";
const ANSWER_PURPOSE: &str = "provisioner answer";

#[derive(Serialize, Deserialize)]
struct CallbackToken {
    resource: ResourceId,
    tenant: Option<TenantId>,
    call: Uuid,
    /// The version that the call asked for. The resource has it once the answer arrives.
    version: String,
}

#[derive(Deserialize)]
struct CallbackQuery {
    token: String,
}

pub fn routes() -> Router<Provisioning> {
    Router::new().route("/provisioning/callback", post(receive))
}

/// The URL to which the provisioner posts its answer to the call with the id `call`.
pub fn url(cx: &Context, row: &Resource, call: Uuid, version: &str) -> Result<String> {
    let token = CallbackToken {
        resource: row.id,
        tenant: row.tenant_id,
        call,
        version: version.to_owned(),
    };
    let token = cx.data_key.seal_text(TOKEN_PURPOSE, &token)?;
    Ok(cx.public_url.join(&format!("/provisioning/callback?token={token}")))
}

/// Decrypts an answer that [`receive`] has stored.
pub fn open_answer(cx: &Context, sealed: &[u8]) -> Result<CallOutcome> {
    let (answer, version): (Answer, String) = cx.data_key.open(ANSWER_PURPOSE, sealed)?;
    match answer.into_report() {
        Ok(report) => Ok(CallOutcome::Succeeded(report.with_default_version(version))),
        Err(failure) => Ok(CallOutcome::Failed(failure)),
    }
}

/// Stores the answer, and wakes the job that is waiting for it.
async fn receive(
    State(Provisioning { cx, .. }): State<Provisioning>,
    Query(query): Query<CallbackQuery>,
    Body(answer): Body<Answer>,
) -> Result<StatusCode> {
    let token = cx
        .data_key
        .open_text::<CallbackToken>(TOKEN_PURPOSE, &query.token)
        .map_err(|_| Error::not_found("callback"))?;
    // The answer may contain secrets.
    let sealed = cx.data_key.seal(ANSWER_PURPOSE, &(answer, token.version))?;

    let mut tx = cx.db.begin().await?;
    if !store::save_answer(&mut tx, token.resource, token.call, &sealed).await? {
        let detail = "This call has been answered already, or its deadline has passed.";
        return Err(Error::with_code(ErrorCode::CallOver, detail));
    }
    tx.retry_now(operation::lane_of(token.tenant), &token.resource.to_string()).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
