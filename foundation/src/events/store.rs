//! The SQL of the `events` table.

use serde_json::json;
use uuid::Uuid;

use super::{NewEvent, RecordedEvent};
use crate::db::{Arg, Db, Query, Read, Tx, starting_with};
use crate::paging::{Page, Paging};
use crate::{DateTime, Result, TenantId};

/// Inserts the events with one statement.
pub(super) async fn insert(tx: &mut Tx, events: &[NewEvent]) -> Result<()> {
    let mut rows = Vec::new();
    let mut args: Vec<&dyn Arg> = Vec::new();
    for NewEvent { event, operator_only } in events {
        let values: [&dyn Arg; 10] = [
            &event.id,
            &event.name,
            &event.tenant_id,
            operator_only,
            &event.actor.kind,
            &event.actor.id,
            &event.actor.name,
            &event.data,
            &event.request_id,
            &event.created_at,
        ];
        let mut placeholders = Vec::new();
        for value in values {
            args.push(value);
            placeholders.push(format!("${}", args.len()));
        }
        rows.push(format!("({})", placeholders.join(", ")));
    }
    let sql = format!(
        "INSERT INTO events (id, type, tenant_id, operator_only, actor_type, actor_id,
                             actor_name, data, request_id, created_at)
         VALUES {}",
        rows.join(", ")
    );
    tx.execute(&sql, &args).await?;
    Ok(())
}

/// Reads one event, without any permission check.
pub async fn find(db: &impl Read, id: Uuid) -> Result<Option<RecordedEvent>> {
    db.optional("SELECT * FROM events WHERE id = $1", &[&id]).await
}

/// Which events to list. A field that is `None` does not filter.
pub(super) struct Selection {
    pub tenant: Option<TenantId>,
    /// An event type, or a prefix of event types that is followed by `*`.
    pub type_pattern: Option<String>,
    /// An actor's email address or id.
    pub actor: Option<String>,
    pub not_before: Option<DateTime>,
    pub before: Option<DateTime>,
    pub includes_operator_only: bool,
}

pub(super) async fn list(
    db: &Db,
    selection: Selection,
    paging: &Paging,
) -> Result<Page<RecordedEvent>> {
    let mut query = Query::new("SELECT * FROM events").filter("tenant_id = ?", selection.tenant);
    if let Some(pattern) = &selection.type_pattern {
        query = match pattern.strip_suffix('*') {
            Some(prefix) => query.filter("type LIKE ? ESCAPE '!'", Some(starting_with(prefix))),
            None => query.filter("type = ?", Some(pattern.clone())),
        };
    }
    if let Some(actor) = &selection.actor {
        let actor = actor.trim();
        let email_and_id = (actor.to_lowercase(), actor.to_owned());
        query = query.filter_pair("(lower(actor_name) = ? OR actor_id = ?)", Some(email_and_id));
    }
    if !selection.includes_operator_only {
        query = query.filter("operator_only = ?", Some(false));
    }
    let query = query
        .filter("created_at >= ?", selection.not_before)
        .filter("created_at < ?", selection.before)
        .filter("position < ?", paging.after::<i64>()?)
        .order("position DESC", paging.rows_to_fetch()?);
    paging.page(query.all(db).await?, |event: &RecordedEvent| event.position)
}

pub(super) async fn remove_personal_data(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    let sql = "UPDATE events SET actor_name = NULL WHERE tenant_id = $1 AND actor_type = 'user'";
    tx.execute(sql, &[&tenant]).await?;
    let sql = "UPDATE events SET data = $2 WHERE tenant_id = $1 AND type LIKE 'user.%'";
    tx.execute(sql, &[&tenant, &json!({"tenant_id": tenant})]).await?;
    Ok(())
}

/// When the oldest event that has not been exported was recorded.
pub(super) async fn oldest_unexported_time(db: &Db) -> Result<Option<DateTime>> {
    let sql = "SELECT created_at FROM events WHERE NOT exported ORDER BY position LIMIT 1";
    let row = db.optional(sql, &[]).await?;
    Ok(row.map(|(created_at,)| created_at))
}

/// The oldest events that have not been exported.
pub(super) async fn unexported(db: &Db, limit: usize) -> Result<Vec<RecordedEvent>> {
    let sql = format!("SELECT * FROM events WHERE NOT exported ORDER BY position LIMIT {limit}");
    db.all(&sql, &[]).await
}

pub(super) async fn mark_exported(tx: &mut Tx, events: &[RecordedEvent]) -> Result<()> {
    let positions: Vec<_> = events.iter().map(|event| event.position.to_string()).collect();
    let sql =
        format!("UPDATE events SET exported = TRUE WHERE position IN ({})", positions.join(", "));
    tx.execute(&sql, &[]).await?;
    Ok(())
}

/// Deletes the events from before `cutoff`, in batches. Events that have not been exported are
/// deleted only with `includes_unexported`.
pub(super) async fn delete_before(
    db: &Db,
    cutoff: DateTime,
    includes_unexported: bool,
) -> Result<()> {
    let sql = "DELETE FROM events
               WHERE position IN (SELECT position FROM events ORDER BY position LIMIT 500)
                 AND created_at < $1 AND (exported OR $2)
               RETURNING 1";
    loop {
        let deleted = db.write::<()>(sql, &[&cutoff, &includes_unexported]).await?;
        if deleted.is_empty() {
            return Ok(());
        }
    }
}
