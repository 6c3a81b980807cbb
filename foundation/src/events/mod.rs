//! Events: the audit log, and the way that higher crates react to changes in lower ones.
//!
//! [`Tx::record`] does three things in the transaction that makes a change. It adds the event to
//! the audit log, enqueues a job for each [subscriber](Subscriptions), and has the event sent to
//! the webhooks. So a crate can trigger work in a higher crate without depending on it.

pub mod api;
pub mod export;
mod log;
mod store;

use std::any::Any;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use log::{EventActor, EventFilter, RecordedEvent, anonymise, list};
pub use store::find;

use crate::db::Tx;
use crate::metrics::METRICS;
use crate::outbox::{Condition, Job, Lane, NewJob};
use crate::{Actor, Result, TenantId, http};

/// The most events in one `INSERT`. Each number of rows up to this is a different statement for the
/// database to prepare and cache, so the limit is small.
const MAX_BUFFERED_EVENTS: usize = 8;

/// Something that has happened. It is serialized as the event's `data`, so it must not contain
/// secrets.
pub trait Event: Serialize + Send + Sync + 'static {
    /// The event's type, such as `tenant.created`. Users' programs depend on it.
    fn name(&self) -> &'static str;

    fn tenant(&self) -> Option<TenantId>;

    /// Whether the event is about infrastructure. Tenants' own admins do not see such events.
    fn operator_only(&self) -> bool;
}

/// Declares structs that implement [`Event`]. Each needs a field `tenant_id`, whose type is
/// `TenantId` or `Option<TenantId>`.
///
/// The portal shows tenants' admins the events that are not `operator_only`. Such an event does not
/// compile until it has a title in `foundation/locales`, such as `event-tenant-renamed`.
///
/// ```ignore
/// events! {
///     operator_only = false;
///     TenantRenamed = "tenant.renamed" { tenant_id: TenantId, name: String }
/// }
/// ```
#[macro_export]
macro_rules! events {
    (operator_only = $operator_only:literal; $(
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
                $operator_only
            }
        }

        const _: () = assert!(
            $operator_only || $crate::i18n::Message::for_event($text).is_some(),
            concat!("the event ", $text, " needs a title in foundation/locales")
        );
    )+};
}

/// Takes any event, and returns the job to enqueue for it, if there is one.
type Subscriber = Box<dyn Fn(&dyn Any) -> Result<Option<NewJob>> + Send + Sync>;

/// Says which jobs to enqueue for which events.
#[derive(Default)]
pub struct Subscriptions(Vec<Subscriber>);

impl Subscriptions {
    /// Calls `job_for` whenever an `E` is recorded. If it returns a job, that job is enqueued in
    /// the event's transaction.
    pub fn on<E: Event, J: Job>(&mut self, job_for: fn(&E) -> Option<J>) {
        self.0.push(Box::new(move |event| {
            let job = event.downcast_ref::<E>().and_then(job_for);
            job.as_ref().map(NewJob::of).transpose()
        }));
    }

    fn jobs_for(&self, event: &dyn Any) -> Result<Vec<NewJob>> {
        let mut jobs = Vec::new();
        for subscriber in &self.0 {
            jobs.extend(subscriber(event)?);
        }
        Ok(jobs)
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

/// The events that an open transaction has recorded.
#[derive(Default)]
pub(crate) struct PendingEvents {
    /// The ids of all of them, for the webhooks.
    pub ids: Vec<Uuid>,
    /// The events that have not been inserted yet. Inserting several at once saves round trips.
    pub buffer: Vec<NewEvent>,
}

pub(crate) struct NewEvent {
    event: RecordedEvent,
    operator_only: bool,
}

/// An [`Event`] of any type, so that the code that records events is compiled only once.
struct AnyEvent {
    name: &'static str,
    tenant_id: Option<TenantId>,
    operator_only: bool,
    data: serde_json::Result<serde_json::Value>,
    /// The event itself, for the subscribers.
    value: Box<dyn Any + Send + Sync>,
}

impl Tx {
    /// Adds the event to the audit log, and enqueues the jobs of its subscribers.
    pub fn record<'a>(
        &'a mut self,
        actor: &'a Actor,
        event: impl Event,
    ) -> BoxFuture<'a, Result<()>> {
        let event = AnyEvent {
            name: event.name(),
            tenant_id: event.tenant(),
            operator_only: event.operator_only(),
            data: serde_json::to_value(&event),
            value: Box::new(event),
        };
        self.record_boxed(actor, event)
    }

    /// The future is boxed in a function that is not generic, so it is compiled in this crate and
    /// not in every crate that awaits it. See also [`crate::opaque`].
    fn record_boxed<'a>(
        &'a mut self,
        actor: &'a Actor,
        event: AnyEvent,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.record_any(actor, event))
    }

    async fn record_any(&mut self, actor: &Actor, event: AnyEvent) -> Result<()> {
        // The operation has checked its own permission. This is a second guard: every change
        // records an event, so a read-only caller cannot commit one even if that check is wrong.
        actor.require_writer()?;
        let event_name = event.name;
        let recorded = RecordedEvent {
            // The database assigns the position.
            position: 0,
            id: Uuid::now_v7(),
            name: event_name.to_owned(),
            tenant_id: event.tenant_id,
            actor: EventActor::of(actor),
            data: event.data?,
            request_id: http::request_id(),
            created_at: self.now(),
        };

        self.events.ids.push(recorded.id);
        self.events.buffer.push(NewEvent { event: recorded, operator_only: event.operator_only });
        if self.events.buffer.len() == MAX_BUFFERED_EVENTS {
            self.flush_events().await?;
        }
        self.after_commit(move || METRICS.events.add(event_name, 1));

        let jobs = self.db().subscriptions().jobs_for(&*event.value)?;
        for job in jobs {
            job.enqueue(self).await?;
        }
        Ok(())
    }

    /// Inserts the buffered events.
    pub(crate) async fn flush_events(&mut self) -> Result<()> {
        let buffered = std::mem::take(&mut self.events.buffer);
        if buffered.is_empty() {
            return Ok(());
        }
        store::insert(self, &buffered).await
    }

    /// Enqueues one job for all events of this transaction, if any webhook is enabled.
    pub(crate) async fn enqueue_webhook_fan_out(&mut self) -> Result<()> {
        let events = std::mem::take(&mut self.events.ids);
        if events.is_empty() {
            return Ok(());
        }
        let job = NewJob::of(&WebhookFanOut { events })?;
        job.enqueue_if(self, Condition::AnyWebhookEnabled).await
    }
}
