//! Storing and reading the audit log.

use chrono::{Datelike, NaiveDate, NaiveTime, TimeDelta};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::db::{Arg, Db, Query, Read, Tx, starting_with};
use crate::paging::{Page, Paging};
use crate::{Actor, DateTime, Error, Result, TenantId};

/// An entry of the audit log.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
#[schema(as = Event)]
pub struct RecordedEvent {
    #[serde(skip)]
    pub(super) position: i64,
    pub id: Uuid,
    /// Such as `tenant.created`.
    #[serde(rename = "type")]
    #[sqlx(rename = "type")]
    pub name: String,
    pub tenant_id: Option<TenantId>,
    #[sqlx(flatten)]
    pub actor: EventActor,
    /// Details, which depend on the type.
    #[schema(value_type = Object)]
    pub data: serde_json::Value,
    /// The request that caused it, directly or through jobs.
    pub request_id: Option<String>,
    pub created_at: DateTime,
}

/// Who caused an event.
#[derive(Debug, Serialize, Deserialize, sqlx::FromRow, ToSchema)]
pub struct EventActor {
    /// `system`, `system_admin`, `client`, `scim` or `user`.
    #[serde(rename = "type")]
    #[sqlx(rename = "actor_type")]
    pub kind: String,
    #[sqlx(rename = "actor_id")]
    pub id: Option<String>,
    /// A person's e-mail address.
    #[sqlx(rename = "actor_name")]
    pub name: Option<String>,
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EventFilter {
    /// Only this tenant's events. For a tenant's admin the default is their tenant.
    pub tenant_id: Option<TenantId>,
    /// Only events of this type. `user.*` stands for all that start with `user.`.
    #[serde(rename = "type")]
    pub name: Option<String>,
    /// Only those caused by the person with this address or id, or the client with this id.
    pub actor: Option<String>,
    /// The first day, in UTC.
    pub from: Option<NaiveDate>,
    /// The last day, in UTC.
    pub to: Option<NaiveDate>,
}

/// Events, newest first.
pub async fn list(
    db: &Db,
    actor: &Actor,
    filter: EventFilter,
    paging: &Paging,
) -> Result<Page<RecordedEvent>> {
    let tenant = filter.tenant_id.or(actor.tenant());
    actor.require_admin_over(tenant)?;
    let family = filter.name.as_deref().and_then(|name| name.strip_suffix('*')).map(starting_with);
    let by = filter.actor.map(|by| (by.trim().to_lowercase(), by.trim().to_owned()));
    let midnight = |field, day: Option<NaiveDate>, later: i64| match day {
        Some(day) if !(1..=9998).contains(&day.year()) => {
            Err(Error::invalid(field, "must be a day such as 2026-12-31"))
        }
        day => Ok(day.map(|day| day.and_time(NaiveTime::MIN).and_utc() + TimeDelta::days(later))),
    };
    let query = Query::new("SELECT * FROM events")
        .filter("tenant_id = ?", tenant)
        .filter("type = ?", filter.name.filter(|_| family.is_none()))
        .filter("type LIKE ? ESCAPE '!'", family)
        .filter_pair("(lower(actor_name) = ? OR actor_id = ?)", by)
        .filter("created_at >= ?", midnight("from", filter.from, 0)?)
        .filter("created_at < ?", midnight("to", filter.to, 1)?)
        .filter("operator_only = ?", (!actor.is_system_admin()).then_some(false))
        .filter("position < ?", paging.after::<i64>()?)
        .order("position DESC", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |event: &RecordedEvent| event.position)
}

pub(super) async fn insert(tx: &mut Tx, events: &[(RecordedEvent, bool)]) -> Result<()> {
    let (mut rows, mut args) = (Vec::new(), Vec::<&dyn Arg>::new());
    for (event, operator_only) in events {
        let RecordedEvent { id, name, tenant_id, actor, data, request_id, created_at, .. } = event;
        let first = args.len() + 1;
        args.extend::<[&dyn Arg; 4]>([id, name, tenant_id, operator_only]);
        args.extend::<[&dyn Arg; 6]>([
            &actor.kind,
            &actor.id,
            &actor.name,
            data,
            request_id,
            created_at,
        ]);
        rows.push((first..=args.len()).map(|n| format!("${n}")).collect::<Vec<_>>().join(", "));
    }
    let sql = format!(
        "INSERT INTO events (id, type, tenant_id, operator_only, actor_type, actor_id,
                             actor_name, data, request_id, created_at)
         VALUES ({})",
        rows.join("), (")
    );
    tx.execute(&sql, &args).await.map(drop)
}

pub async fn find(db: &impl Read, id: Uuid) -> Result<Option<RecordedEvent>> {
    db.optional("SELECT * FROM events WHERE id = $1", &[&id]).await
}

/// Takes the names and details of the tenant's users out of its events. What happened stays.
pub async fn anonymise(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.write_events().await?;
    let names = "UPDATE events SET actor_name = NULL WHERE tenant_id = $1 AND actor_type = 'user'";
    tx.execute(names, &[&tenant]).await?;
    let details = "UPDATE events SET data = $2 WHERE tenant_id = $1 AND type LIKE 'user.%'";
    tx.execute(details, &[&tenant, &serde_json::json!({"tenant_id": tenant})]).await.map(drop)
}
