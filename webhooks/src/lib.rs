//! Outgoing webhooks, which send events to the operator's endpoints.
//!
//! A commit that records events also enqueues one fan-out job. That job creates a [`Delivery`] for
//! each event and each [`Webhook`] that subscribes to it. Each delivery then has a job of its own,
//! which sends a signed [`Message`] and retries until the endpoint accepts it.

pub mod api;
mod delivery;
mod events;
mod jobs;
mod message;
mod operations;
mod store;
mod webhook;

pub use delivery::{Delivery, DeliveryAttempt, DeliveryId, DeliveryStatus};
pub use jobs::register;
pub use message::{Message, Response, SigningSecret};
pub use operations::{create, delete, deliveries, get, list, replay, update};
pub use store::sweep;
pub use webhook::{Webhook, WebhookId, WebhookSettings};
