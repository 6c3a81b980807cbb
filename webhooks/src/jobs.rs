//! The jobs that create a delivery for each event and webhook, and send it until it is accepted.

use std::time::Duration;

use axum::http::StatusCode;
use foundation::db::Tx;
use foundation::events::{self, WebhookFanOut};
use foundation::metrics::METRICS;
use foundation::outbox::{Failure, Handlers, Job, Lane, Lease, Retry, jitter};
use foundation::{Actor, Context, Result, TenantId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::events::WebhookUpdated;
use crate::{
    Delivery, DeliveryAttempt, DeliveryId, DeliveryStatus, Message, Response, SigningSecret,
    Webhook, WebhookId, store,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// The delay after each failed attempt, before jitter shortens it. With jitter, the retries take
/// about three days in all.
const RETRY_DELAYS: [Duration; 12] = [
    Duration::from_secs(2),
    Duration::from_secs(5),
    Duration::from_secs(15),
    Duration::from_mins(1),
    Duration::from_mins(5),
    Duration::from_mins(30),
    Duration::from_hours(2),
    Duration::from_hours(5),
    Duration::from_hours(10),
    Duration::from_hours(20),
    Duration::from_hours(24),
    Duration::from_hours(24),
];

/// In Standard Webhooks, an endpoint responds with 410 to say that it wants no more events.
const GONE: u16 = StatusCode::GONE.as_u16();

pub fn register(handlers: &mut Handlers, cx: &Context) {
    handlers.on(cx, fan_out);
    handlers.on(cx, deliver);
}

#[derive(Serialize, Deserialize)]
struct Deliver {
    id: DeliveryId,
    #[serde(rename = "series")]
    generation: i32,
}

impl Job for Deliver {
    const KIND: &'static str = "webhooks.deliver";

    fn lane(&self) -> Lane {
        Lane::Webhooks
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }
}

/// Saves the delivery as pending, and enqueues a job that replaces any earlier job for it.
pub(crate) async fn start_delivery(tx: &mut Tx, delivery: &mut Delivery) -> Result<()> {
    delivery.status = DeliveryStatus::Pending;
    delivery.next_attempt_at = Some(tx.now());
    delivery.generation += 1;
    store::save_delivery(tx, delivery).await?;
    tx.enqueue(&Deliver { id: delivery.id, generation: delivery.generation }).await
}

/// Starts a delivery for each of the job's events, to each webhook that subscribes to it.
async fn fan_out(cx: Context, job: WebhookFanOut, lease: Lease) -> Result<(), Failure> {
    let mut tx = cx.db.begin().await?;
    let webhooks = store::all(&tx).await?;
    for event_id in job.events {
        // An event is missing if it has been deleted since the job was queued.
        let Some(event) = events::find(&tx, event_id).await? else { continue };
        for webhook in &webhooks {
            if webhook.enabled && webhook.subscribes_to(&event.name) {
                start_delivery(&mut tx, &mut Delivery::new(webhook.id, &event)).await?;
            }
        }
    }
    lease.complete(tx).await
}

/// Makes one attempt at a delivery, and records it.
///
/// The job fails only in order to be retried. When no retry is left, the delivery is marked as
/// failed, and the job ends successfully.
async fn deliver(cx: Context, job: Deliver, lease: Lease) -> Result<(), Failure> {
    let is_current = |delivery: &Delivery| delivery.generation == job.generation;
    let Some(delivery) = store::find_delivery(&cx.db, job.id).await?.filter(is_current) else {
        return Ok(());
    };
    let webhook = store::find(&cx.db, delivery.webhook_id).await?;

    let attempted_at = cx.now();
    let sent = send(&cx, &webhook, delivery.event_id).await;
    let status = sent.as_ref().ok().map(|response| response.status);
    let failure = sent.and_then(require_success).err();
    let retry_delay = failure.as_ref().and_then(|failure| retry_delay(failure, lease.attempt));

    let mut tx = cx.db.begin().await?;
    if status == Some(GONE) {
        disable(&mut tx, webhook.id).await?;
    }
    // The delivery may have been replayed or deleted while the request was running.
    if let Some(mut delivery) = store::lock_delivery(&mut tx, job.id).await?.filter(is_current) {
        let error = failure.as_ref().map(|failure| failure.cause.clone());
        let retry_at = retry_delay.map(|delay| tx.now() + delay);
        delivery.record_attempt(DeliveryAttempt { at: attempted_at, status, error }, retry_at);
        store::save_delivery(&mut tx, &delivery).await?;
    }

    if let Some(failure) = failure
        && let Some(delay) = retry_delay
    {
        lease.checkpoint(tx).await?;
        return Err(Failure::new(failure, Retry::After(delay)));
    }
    lease.complete(tx).await
}

/// Reads the event again for each attempt, so that personal data that has been erased is not sent.
async fn send(cx: &Context, webhook: &Webhook, event_id: Uuid) -> Result<Response, Failure> {
    if !webhook.enabled {
        return Err(Failure::permanent("the webhook is disabled"));
    }
    let Some(event) = events::find(&cx.db, event_id).await? else {
        return Err(Failure::permanent("the event is gone"));
    };
    let secret = SigningSecret::parse(&webhook.open_secret(cx)?).map_err(Failure::permanent)?;
    let message =
        Message { id: event.id, name: &event.name, timestamp: event.created_at, data: event.data };

    let sending = message.send(cx, &webhook.url, &secret, REQUEST_TIMEOUT);
    let is_accepted = |sent: &Result<Response, Failure>| {
        sent.as_ref().is_ok_and(|response| response.status < 300)
    };
    METRICS.call("webhooks", sending, is_accepted).await
}

fn require_success(response: Response) -> Result<(), Failure> {
    match response.status {
        200..300 => Ok(()),
        GONE => Err(Failure::permanent(response.summary())),
        _ => Err(Failure::transient(response.summary())),
    }
}

/// The delay before the next attempt, or `None` if the delivery has failed for good.
fn retry_delay(failure: &Failure, attempt: i32) -> Option<Duration> {
    if failure.is_permanent() {
        return None;
    }
    let delay = RETRY_DELAYS.get(attempt as usize - 1)?;
    Some(jitter(*delay))
}

async fn disable(tx: &mut Tx, webhook_id: WebhookId) -> Result<()> {
    let mut webhook = store::lock(tx, webhook_id).await?;
    webhook.enabled = false;
    store::save(tx, &webhook).await?;
    tx.record(&Actor::System, WebhookUpdated { tenant_id: None, webhook_id, enabled: false }).await
}
