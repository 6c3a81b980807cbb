//! Events: the audit log, and the way news travels up to the services that subscribe.

pub mod api;
pub mod export;
mod log;

use std::any::Any;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use log::{EventActor, EventFilter, RecordedEvent, anonymise, find, list};

use crate::db::Tx;
use crate::metrics::METRICS;
use crate::outbox::{Job, Lane, NewJob};
use crate::{Actor, Result, TenantId};

/// Each smaller number is one more prepared statement.
const EVENTS_PER_STATEMENT: usize = 8;

/// Something that happened. It serialises as the event's `data`, which never holds a secret.
pub trait Event: Serialize + Send + Sync + 'static {
    /// Such as `tenant.created`. Programs depend on it.
    fn name(&self) -> &'static str;

    fn tenant(&self) -> Option<TenantId>;

    /// Whether it is about infrastructure, and so hidden from the tenant's own admins.
    fn operator_only(&self) -> bool;
}

/// Declares events as structs. Each has a `tenant_id` field, optional or not.
#[macro_export]
macro_rules! events {
    (operator_only = $hidden:literal; $(
        $(#[$meta:meta])* $name:ident = $text:literal { $($field:ident: $type:ty),* $(,)? }
    )+) => {$(
        $(#[$meta])*
        #[derive(serde::Serialize)]
        pub struct $name {
            $(pub $field: $type),*
        }

        impl $crate::events::Event for $name {
            fn name(&self) -> &'static str {
                $text
            }

            fn tenant(&self) -> Option<$crate::TenantId> {
                self.tenant_id.into()
            }

            fn operator_only(&self) -> bool {
                $hidden
            }
        }
    )+};
}

type Subscriber = Box<dyn Fn(&dyn Any) -> Option<Result<NewJob>> + Send + Sync>;

/// Which jobs follow which events.
#[derive(Default)]
pub struct Subscriptions(Vec<Subscriber>);

impl Subscriptions {
    /// Enqueues the job that `react` gives, in the transaction that records an `E`.
    pub fn on<E: Event, J: Job>(&mut self, react: fn(&E) -> Option<J>) {
        self.0.push(Box::new(move |event| Some(NewJob::of(&react(event.downcast_ref()?)?))));
    }
}

/// The job that passes the events of one commit to the webhooks. [`Tx::commit`] enqueues it, and
/// its handler is in the `webhooks` crate.
#[derive(Serialize, Deserialize)]
pub struct WebhookFanOut {
    pub events: Vec<Uuid>,
}

impl Job for WebhookFanOut {
    const KIND: &'static str = "webhooks.fan_out";

    fn lane(&self) -> Lane {
        Lane::Webhooks
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }
}

/// A transaction's events. They are written several at a time, to spare round trips.
#[derive(Default)]
pub(crate) struct Recorded {
    pub ids: Vec<Uuid>,
    /// Each with whether it is for operators only.
    pub unwritten: Vec<(RecordedEvent, bool)>,
}

impl Tx {
    /// Writes the audit event, and a job for each subscriber.
    pub async fn record(&mut self, actor: &Actor, event: impl Event) -> Result<()> {
        actor.require_writer()?;
        let (kind, id, name) = actor.audit_identity();
        let recorded = RecordedEvent {
            position: 0,
            id: Uuid::now_v7(),
            name: event.name().to_owned(),
            tenant_id: event.tenant(),
            actor: EventActor { kind: kind.to_owned(), id, name: name.map(str::to_owned) },
            data: serde_json::to_value(&event)?,
            request_id: crate::http::request_id(),
            created_at: self.now(),
        };
        self.recorded.ids.push(recorded.id);
        self.recorded.unwritten.push((recorded, event.operator_only()));
        if self.recorded.unwritten.len() == EVENTS_PER_STATEMENT {
            self.write_events().await?;
        }
        let name = event.name();
        self.after_commit(move || METRICS.events.add(name, 1));
        let subscribers = &self.db().subscriptions().0;
        let jobs: Vec<_> = subscribers.iter().filter_map(|react| react(&event)).collect();
        for job in jobs {
            job?.enqueue(self).await?;
        }
        Ok(())
    }

    pub(crate) async fn write_events(&mut self) -> Result<()> {
        let unwritten = std::mem::take(&mut self.recorded.unwritten);
        if unwritten.is_empty() { Ok(()) } else { log::insert(self, &unwritten).await }
    }

    /// Queues this transaction's events for the webhooks, if there are any.
    pub(crate) async fn announce_events(&mut self) -> Result<()> {
        self.write_events().await?;
        let events = std::mem::take(&mut self.recorded.ids);
        if events.is_empty() {
            return Ok(());
        }
        NewJob::of(&WebhookFanOut { events })?
            .enqueue_if(self, "EXISTS (SELECT 1 FROM webhooks WHERE enabled)")
            .await
    }
}
