//! The record of sending one event to one webhook.

use foundation::db::Json;
use foundation::events::RecordedEvent;
use foundation::{DateTime, id_type, text_enum};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::WebhookId;

const MAX_STORED_ATTEMPTS: usize = 30;

id_type!(DeliveryId);

text_enum! {
    DeliveryStatus {
        Pending = "pending",
        Delivered = "delivered",
        Failed = "failed",
    }
}

/// The sending of one event to one webhook, with its attempts.
#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct Delivery {
    pub id: DeliveryId,
    pub webhook_id: WebhookId,
    /// The event's id, which is sent in the `webhook-id` header.
    pub event_id: Uuid,
    pub event_type: String,
    pub status: DeliveryStatus,
    /// Starts at 1 and grows with each replay. A job from an earlier generation does nothing, so a
    /// replay replaces any retry that was still pending.
    #[serde(skip)]
    #[sqlx(rename = "series")]
    pub(crate) generation: i32,
    /// The latest 30 attempts, oldest first.
    #[schema(value_type = Vec<DeliveryAttempt>)]
    pub attempts: Json<Vec<DeliveryAttempt>>,
    pub next_attempt_at: Option<DateTime>,
    pub created_at: DateTime,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeliveryAttempt {
    pub at: DateTime,
    /// The HTTP status of the response, if there was a response.
    pub status: Option<u16>,
    pub error: Option<String>,
}

impl Delivery {
    /// A delivery that has not been started yet.
    pub(crate) fn new(webhook_id: WebhookId, event: &RecordedEvent) -> Self {
        Self {
            id: DeliveryId::random(),
            webhook_id,
            event_id: event.id,
            event_type: event.name.clone(),
            status: DeliveryStatus::Pending,
            generation: 0,
            attempts: Json::default(),
            next_attempt_at: None,
            created_at: event.created_at,
        }
    }

    /// Adds an attempt to the history, and sets the status that follows from it.
    pub(crate) fn record_attempt(&mut self, attempt: DeliveryAttempt, retry_at: Option<DateTime>) {
        self.status = if attempt.error.is_none() {
            DeliveryStatus::Delivered
        } else if retry_at.is_some() {
            DeliveryStatus::Pending
        } else {
            DeliveryStatus::Failed
        };
        self.next_attempt_at = retry_at;

        self.attempts.push(attempt);
        let excess = self.attempts.len().saturating_sub(MAX_STORED_ATTEMPTS);
        self.attempts.drain(..excess);
    }
}
