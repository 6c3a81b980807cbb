//! The entries of the audit log, and the operations that list and anonymise them.

use chrono::{Datelike, NaiveDate, NaiveTime, TimeDelta};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::store::{self, Selection};
use crate::db::{Db, Tx};
use crate::paging::{Page, Paging};
use crate::{Actor, DateTime, Error, FieldProblem, Permission, Result, TenantId};

/// An entry of the audit log.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
#[schema(as = Event)]
pub struct RecordedEvent {
    /// The row's number, which orders the log.
    #[serde(skip)]
    pub(super) position: i64,
    pub id: Uuid,
    /// The event's type, such as `tenant.created`.
    #[serde(rename = "type")]
    #[sqlx(rename = "type")]
    pub name: String,
    pub tenant_id: Option<TenantId>,
    #[sqlx(flatten)]
    pub actor: EventActor,
    /// The event's details. Their fields depend on the type.
    #[schema(value_type = Object)]
    pub data: serde_json::Value,
    /// The id of the request that caused the event, directly or through background jobs.
    pub request_id: Option<String>,
    pub created_at: DateTime,
}

/// Who caused an event.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct EventActor {
    /// One of `system`, `system_admin`, `client`, `scim` and `user`.
    #[serde(rename = "type")]
    #[sqlx(rename = "actor_type")]
    pub kind: String,
    #[sqlx(rename = "actor_id")]
    pub id: Option<String>,
    /// The email address, if the actor is a person.
    #[sqlx(rename = "actor_name")]
    pub name: Option<String>,
}

impl EventActor {
    pub(super) fn of(actor: &Actor) -> Self {
        let (kind, id, name) = actor.audit_identity();
        Self { kind: kind.to_owned(), id, name: name.map(str::to_owned) }
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EventFilter {
    /// Only this tenant's events. For a tenant's admin, the default is their own tenant.
    pub tenant_id: Option<TenantId>,
    /// Only events of this type. `user.*` matches every type that starts with `user.`.
    #[serde(rename = "type")]
    pub name: Option<String>,
    /// Only events that this actor caused: a person's email address or id, or a client's id.
    pub actor: Option<String>,
    /// Only events on or after this day, in UTC.
    pub from: Option<NaiveDate>,
    /// Only events on or before this day, in UTC.
    pub to: Option<NaiveDate>,
}

/// Lists events, newest first.
pub async fn list(
    db: &Db,
    actor: &Actor,
    filter: EventFilter,
    paging: &Paging,
) -> Result<Page<RecordedEvent>> {
    let tenant = filter.tenant_id.or(actor.tenant());
    actor.require_for_owner(Permission::ReadEvents, tenant)?;

    let start_of_first_day = start_of_day("from", filter.from)?;
    let start_of_last_day = start_of_day("to", filter.to)?;
    let selection = Selection {
        tenant,
        type_pattern: filter.name,
        actor: filter.actor,
        not_before: start_of_first_day,
        before: start_of_last_day.map(|start| start + TimeDelta::days(1)),
        includes_operator_only: actor.can_global(Permission::ReadOperatorDetails),
    };
    store::list(db, selection, paging).await
}

/// Rejects years without four digits, because SQLite compares timestamps as text.
fn start_of_day(field: &str, day: Option<NaiveDate>) -> Result<Option<DateTime>> {
    let Some(day) = day else { return Ok(None) };
    if !(1..=9998).contains(&day.year()) {
        return Err(Error::invalid(field, FieldProblem::NotDay));
    }
    Ok(Some(day.and_time(NaiveTime::MIN).and_utc()))
}

/// Removes the personal data of a tenant's users from its events. The events themselves remain.
pub async fn anonymise(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    // Events that this transaction has only buffered must be anonymised too.
    tx.flush_events().await?;
    store::remove_personal_data(tx, tenant).await
}
