//! The jobs that turn events into deliveries, and try each until it arrives.

use std::time::Duration;

use foundation::db::{Json, Tx};
use foundation::events::WebhookFanOut;
use foundation::metrics::METRICS;
use foundation::outbox::{Failure, Handlers, Job, Lane, Lease, Retry, jitter};
use foundation::{Actor, Context, DateTime, Result, TenantId, events, id_type, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{Message, SigningSecret, Webhook, WebhookId, WebhookUpdated, store};

const ANSWER_WITHIN: Duration = Duration::from_secs(15);
/// The longest wait after each failed attempt: about three days in all.
const RETRY_SECONDS: [u64; 12] =
    [2, 5, 15, 60, 300, 1800, 2 * 3600, 5 * 3600, 10 * 3600, 20 * 3600, 24 * 3600, 24 * 3600];
const ATTEMPTS_KEPT: usize = 30;

id_type!(DeliveryId);

text_enum! {
    DeliveryStatus {
        Pending = "pending",
        Delivered = "delivered",
        Failed = "failed",
    }
}

/// One event on its way to one webhook.
#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct Delivery {
    pub id: DeliveryId,
    pub webhook_id: WebhookId,
    /// Also the request's `webhook-id`.
    pub event_id: Uuid,
    pub event_type: String,
    pub status: DeliveryStatus,
    /// Counts replays. A job of an earlier series is stale.
    #[serde(skip)]
    pub(crate) series: i32,
    /// The latest ones, oldest first.
    #[schema(value_type = Vec<DeliveryAttempt>)]
    pub attempts: Json<Vec<DeliveryAttempt>>,
    pub next_attempt_at: Option<DateTime>,
    pub created_at: DateTime,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeliveryAttempt {
    pub at: DateTime,
    /// The HTTP status, if there was an answer.
    pub status: Option<u16>,
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Deliver {
    id: DeliveryId,
    series: i32,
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

pub fn register(handlers: &mut Handlers, cx: &Context) {
    handlers.on(cx, fan_out);
    handlers.on(cx, deliver);
}

impl Delivery {
    pub(crate) async fn begin(&mut self, tx: &mut Tx) -> Result<()> {
        (self.status, self.next_attempt_at) = (DeliveryStatus::Pending, Some(tx.now()));
        self.series += 1;
        store::save_delivery(tx, self).await?;
        tx.enqueue(&Deliver { id: self.id, series: self.series }).await
    }
}

async fn fan_out(cx: Context, job: WebhookFanOut, lease: Lease) -> Result<(), Failure> {
    let mut tx = cx.db.begin().await?;
    let webhooks = store::all(&tx).await?;
    for id in job.events {
        // An event that a savepoint took back is not there.
        let Some(event) = events::find(&tx, id).await? else { continue };
        for webhook in webhooks.iter().filter(|webhook| webhook.hears(&event.name)) {
            let mut delivery = Delivery {
                id: DeliveryId::random(),
                webhook_id: webhook.id,
                event_id: event.id,
                event_type: event.name.clone(),
                status: DeliveryStatus::Pending,
                series: 0,
                attempts: Json::default(),
                next_attempt_at: None,
                created_at: event.created_at,
            };
            delivery.begin(&mut tx).await?;
        }
    }
    lease.commit(tx, None).await
}

async fn deliver(cx: Context, job: Deliver, lease: Lease) -> Result<(), Failure> {
    let is_current = |delivery: &Delivery| delivery.series == job.series;
    let Some(delivery) = store::find_delivery(&cx.db, job.id).await?.filter(is_current) else {
        return Ok(());
    };
    let webhook = store::find(&cx.db, delivery.webhook_id).await?;
    let at = cx.now();
    let (status, failure) = match send(&cx, &webhook, delivery.event_id).await {
        Ok(answer) if (200..300).contains(&answer.status) => (Some(answer.status), None),
        Ok(answer) if answer.status == 410 => {
            (Some(410), Some(Failure::permanent(answer.summary())))
        }
        Ok(answer) => (Some(answer.status), Some(Failure::transient(answer.summary()))),
        Err(failure) => (None, Some(failure)),
    };
    let wait =
        RETRY_SECONDS.get(lease.attempt as usize - 1).map(|s| jitter(Duration::from_secs(*s)));
    let wait = wait.filter(|_| failure.as_ref().is_some_and(|failure| !failure.is_permanent()));

    let mut tx = cx.db.begin().await?;
    // Standard Webhooks: 410 asks us to stop.
    if status == Some(410) {
        let webhook = Webhook { enabled: false, ..store::lock(&mut tx, webhook.id).await? };
        store::save(&mut tx, &webhook).await?;
        let disabled = WebhookUpdated { tenant_id: None, webhook_id: webhook.id, enabled: false };
        tx.record(&Actor::System, disabled).await?;
    }
    if let Some(mut delivery) = store::lock_delivery(&mut tx, job.id).await?.filter(is_current) {
        delivery.status = match (&failure, wait) {
            (None, _) => DeliveryStatus::Delivered,
            (_, Some(_)) => DeliveryStatus::Pending,
            (_, None) => DeliveryStatus::Failed,
        };
        delivery.next_attempt_at = wait.map(|wait| tx.now() + wait);
        let attempts = &mut delivery.attempts.0;
        attempts.push(DeliveryAttempt {
            at,
            status,
            error: failure.as_ref().map(|f| f.cause.clone()),
        });
        attempts.drain(..attempts.len().saturating_sub(ATTEMPTS_KEPT));
        store::save_delivery(&mut tx, &delivery).await?;
    }
    lease.commit(tx, failure.zip(wait).map(|(f, wait)| Failure::new(f, Retry::After(wait)))).await
}

/// The event is read now, so that what has been erased since is not sent.
async fn send(
    cx: &Context,
    webhook: &Webhook,
    event: Uuid,
) -> Result<crate::message::Answer, Failure> {
    if !webhook.enabled {
        return Err(Failure::permanent("the webhook is disabled"));
    }
    let event = events::find(&cx.db, event)
        .await?
        .ok_or_else(|| Failure::permanent("the event is gone"))?;
    let secret = SigningSecret::parse(&webhook.open_secret(cx)?).map_err(Failure::permanent)?;
    let message =
        Message { id: event.id, name: &event.name, timestamp: event.created_at, data: event.data };
    let sending = message.send(cx, &webhook.url, &secret, ANSWER_WITHIN);
    METRICS.call("webhooks", sending, |sent| sent.as_ref().is_ok_and(|a| a.status < 300)).await
}
