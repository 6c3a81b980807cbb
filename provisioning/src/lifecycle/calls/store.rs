//! The SQL of `resource_calls`, which holds each resource's open call, and of `resource_logs`.

use foundation::db::{Db, Read, Tx};
use foundation::{DateTime, Result};
use uuid::Uuid;

use crate::ResourceId;

/// A call of a script or a webhook that may still be running. A resource has at most one.
#[derive(sqlx::FromRow)]
pub struct OpenCall {
    pub id: Uuid,
    /// After this time, a call that has no answer counts as over.
    pub deadline: DateTime,
    /// Whether a webhook provisioner has responded with 202, and so will call back.
    pub accepted: bool,
    /// The sealed body of the callback, once it has arrived.
    pub answer: Option<Vec<u8>>,
}

pub async fn find(db: &Db, resource: ResourceId) -> Result<Option<OpenCall>> {
    db.optional("SELECT * FROM resource_calls WHERE resource_id = $1", &[&resource]).await
}

/// Records an open call. A retry of the same call keeps an answer that has already arrived.
pub async fn open(db: &Db, resource: ResourceId, id: Uuid, deadline: DateTime) -> Result<()> {
    let sql = "INSERT INTO resource_calls (resource_id, id, deadline, accepted)
               VALUES ($1, $2, $3, FALSE)
               ON CONFLICT (resource_id) DO UPDATE
               SET id = $2, deadline = $3, accepted = FALSE,
                   answer = CASE WHEN resource_calls.id = $2 THEN resource_calls.answer END";
    db.write::<()>(sql, &[&resource, &id, &deadline]).await?;
    Ok(())
}

pub async fn mark_accepted(db: &Db, resource: ResourceId, id: Uuid) -> Result<()> {
    let sql = "UPDATE resource_calls SET accepted = TRUE WHERE resource_id = $1 AND id = $2";
    db.write::<()>(sql, &[&resource, &id]).await?;
    Ok(())
}

/// Stores a callback's answer, unless the call has one. Returns false if the call is not open.
pub async fn save_answer(
    tx: &mut Tx,
    resource: ResourceId,
    id: Uuid,
    answer: &[u8],
) -> Result<bool> {
    let sql = "UPDATE resource_calls SET answer = coalesce(answer, $3)
               WHERE resource_id = $1 AND id = $2";
    Ok(tx.execute(sql, &[&resource, &id, &answer]).await? == 1)
}

/// Deletes the resource's open call if it has this id.
pub async fn close_if_same(db: &Db, resource: ResourceId, id: Uuid) -> Result<()> {
    let sql = "DELETE FROM resource_calls WHERE resource_id = $1 AND id = $2";
    db.write::<()>(sql, &[&resource, &id]).await?;
    Ok(())
}

/// Deletes the resource's open call, whichever it is.
pub async fn close(tx: &mut Tx, resource: ResourceId) -> Result<()> {
    tx.execute("DELETE FROM resource_calls WHERE resource_id = $1", &[&resource]).await?;
    Ok(())
}

pub async fn save_log(db: &Db, resource: ResourceId, text: &str) -> Result<()> {
    let sql = "INSERT INTO resource_logs (resource_id, text) VALUES ($1, $2)
               ON CONFLICT (resource_id) DO UPDATE SET text = $2";
    db.write::<()>(sql, &[&resource, &text]).await?;
    Ok(())
}

pub async fn read_log(db: &Db, resource: ResourceId) -> Result<Option<String>> {
    let sql = "SELECT text FROM resource_logs WHERE resource_id = $1";
    Ok(db.optional(sql, &[&resource]).await?.map(|(text,)| text))
}
