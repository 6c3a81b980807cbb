//! Receives Stripe's webhook events.
//!
//! An event is used only to find out which tenant to sync. The sync job then reads the current
//! state from Stripe, so neither the order of the events nor their API version matters.

use aws_lc_rs::hmac;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::http::read_body;
use foundation::{DateTime, Error, ErrorCode, Result, TenantId, text};
use serde::Deserialize;
use serde_json::Value;

use crate::stripe::TENANT_KEY;
use crate::sync::SyncJob;
use crate::{Billing, store};

/// How far a signature's timestamp may be from our clock. It limits replays of an old request.
const TOLERANCE_SECONDS: u64 = 300;
/// How long an event's id is kept to recognize a duplicate. Stripe retries an event for three
/// days, and someone can resend it by hand for thirty.
const EVENT_ID_LIFETIME: TimeDelta = TimeDelta::days(31);
const MAX_ID_BYTES: usize = 255;

#[derive(Deserialize)]
struct Event {
    id: String,
    #[serde(default)]
    data: Value,
}

pub fn routes() -> Router<Billing> {
    Router::new().route("/billing/webhook", post(receive))
}

async fn receive(
    State(billing): State<Billing>,
    headers: HeaderMap,
    request: Request,
) -> Result<StatusCode> {
    let uses_stripe = billing.stripe.is_some();
    let Some(secret) = billing.config.webhook_secret.as_ref().filter(|_| uses_stripe) else {
        return Err(Error::not_found("route while billing.webhook_secret is unset"));
    };
    let body = read_body(request).await?;
    let signature = headers.get("stripe-signature").and_then(|value| value.to_str().ok());
    verify_signature(signature.unwrap_or_default(), &body, secret.expose(), billing.cx.now())
        .map_err(|detail| Error::with_code(ErrorCode::BadSignature, detail))?;
    let event: Event = serde_json::from_slice(&body).map_err(|_| {
        Error::with_code(ErrorCode::MalformedBody, "The body is not an event with an id.")
    })?;

    let mut tx = billing.cx.db.begin().await?;
    let tenant = find_tenant(&tx, &event.data["object"]).await?;
    let event_id = text::clip(&event.id, MAX_ID_BYTES);
    let is_new = store::insert_event_id(&mut tx, &event_id, EVENT_ID_LIFETIME).await?;
    if is_new && let Some(tenant) = tenant {
        tx.enqueue_unless_queued(&SyncJob { tenant }).await?;
    }
    tx.commit().await?;
    Ok(StatusCode::OK)
}

/// Finds the tenant that an event's object belongs to.
async fn find_tenant(tx: &Tx, object: &Value) -> Result<Option<TenantId>> {
    // The object names its customer, contains its customer, or is itself a customer.
    let candidates = [&object["customer"], &object["customer"]["id"], &object["id"]];
    let customer = candidates.into_iter().find_map(Value::as_str).unwrap_or_default();
    let tenant = store::tenant_of_customer(tx, &text::clip(customer, MAX_ID_BYTES)).await?;

    // An event can arrive before the response that tells us a new customer's id. The tenant is
    // then known only from the metadata.
    Ok(tenant.or_else(|| object["metadata"][TENANT_KEY].as_str()?.parse().ok()))
}

/// Checks the `Stripe-Signature` header, which has the form `t=TIME,v1=HEX`. While the secret is
/// being rotated, the header has one `v1` for each secret.
fn verify_signature(
    header: &str,
    body: &[u8],
    secret: &str,
    now: DateTime,
) -> Result<(), &'static str> {
    let values = |name| header.split(',').filter_map(move |part| part.trim().strip_prefix(name));
    let time = values("t=").next().ok_or("The Stripe-Signature header is missing or malformed.")?;

    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    let signed = [time.as_bytes(), b".", body].concat();
    if !values("v1=").flat_map(hex::decode).any(|tag| hmac::verify(&key, &signed, &tag).is_ok()) {
        return Err("The signature was not made with billing.webhook_secret.");
    }

    if !time.parse().is_ok_and(|time| now.timestamp().abs_diff(time) <= TOLERANCE_SECONDS) {
        return Err("The signature's time is more than five minutes from ours.");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn only_the_signed_body_passes(
            body: Vec<u8>,
            time in 0..600_i64,
            noise in "(,|v1=|v0=|a|é){0,9}",
        ) {
            let key = hmac::Key::new(hmac::HMAC_SHA256, b"secret");
            let tag = hmac::sign(&key, &[format!("{time}.").as_bytes(), &body].concat());
            let header = format!("t={time},{noise},v1={}", hex::encode(tag));
            let passes = |header: &str, body: &[u8]| {
                verify_signature(header, body, "secret", DateTime::default()).is_ok()
            };
            assert_eq!(passes(&header, &body), time <= 300);
            assert!(!passes(&header, &[&body[..], b" "].concat()));
            assert!(!passes(&format!("t={time},{noise}"), &body));
        }
    }
}
