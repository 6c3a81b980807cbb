//! Stripe's events. One only says whom to look at; what is true is fetched afresh, so neither
//! their order nor their API version matters.

use aws_lc_rs::hmac;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use chrono::TimeDelta;
use foundation::http::read_body;
use foundation::{DateTime, Error, Result, text};
use serde::Deserialize;
use serde_json::Value;

use crate::stripe::TENANT_KEY;
use crate::sync::Sync;
use crate::{Billing, store};

const TOLERANCE_SECONDS: u64 = 300;
/// Stripe retries for three days, and an event can be resent by hand for thirty.
const KEPT: TimeDelta = TimeDelta::days(31);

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
    let secret = billing.config.webhook_secret.as_ref().filter(|_| billing.stripe.is_some());
    let secret =
        secret.ok_or_else(|| Error::not_found("route while billing.webhook_secret is unset"))?;
    let body = read_body(request).await?;
    let signature = headers.get("stripe-signature").and_then(|value| value.to_str().ok());
    let refusal = |code, detail: &str| Error::new(StatusCode::BAD_REQUEST, code, detail);
    verify(signature.unwrap_or_default(), &body, secret.expose(), billing.cx.now())
        .map_err(|detail| refusal("bad_signature", detail))?;
    let event: Event = serde_json::from_slice(&body)
        .map_err(|_| refusal("malformed_body", "The body is no event with an id."))?;

    let object = &event.data["object"];
    let customer = [&object["customer"], &object["customer"]["id"], &object["id"]];
    let customer =
        text::clip(customer.into_iter().find_map(Value::as_str).unwrap_or_default(), 255);
    let mut tx = billing.cx.db.begin().await?;
    // The event may have overtaken the answer that would have told us the customer's id.
    let tenant = store::tenant_of_customer(&tx, &customer).await?;
    let tenant = tenant.or_else(|| object["metadata"][TENANT_KEY].as_str()?.parse().ok());
    let is_new = store::receive(&mut tx, &text::clip(&event.id, 255), KEPT).await?;
    if let Some(tenant) = tenant.filter(|_| is_new) {
        tx.enqueue_unless_queued(&Sync { tenant }).await?;
    }
    tx.commit().await.map(|()| StatusCode::OK)
}

/// The header is `t=TIME,v1=HEX`, with one `v1` for each secret while they are being rolled.
fn verify(header: &str, body: &[u8], secret: &str, now: DateTime) -> Result<(), &'static str> {
    let values = |name| header.split(',').filter_map(move |part| part.trim().strip_prefix(name));
    let time = values("t=").next().ok_or("The Stripe-Signature header is missing or malformed.")?;
    let (key, signed) = (
        hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        [time.as_bytes(), b".", body].concat(),
    );
    if !values("v1=").flat_map(hex::decode).any(|tag| hmac::verify(&key, &signed, &tag).is_ok()) {
        return Err("The signature was not made with billing.webhook_secret.");
    }
    let is_recent =
        time.parse().is_ok_and(|time| now.timestamp().abs_diff(time) <= TOLERANCE_SECONDS);
    if is_recent {
        Ok(())
    } else {
        Err("The signature's time is more than five minutes from ours.")
    }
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
                verify(header, body, "secret", DateTime::default()).is_ok()
            };
            assert_eq!(passes(&header, &body), time <= 300);
            assert!(!passes(&header, &[&body[..], b" "].concat()));
            assert!(!passes(&format!("t={time},{noise}"), &body));
        }
    }
}
