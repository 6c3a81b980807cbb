//! The SQL of `resource_calls` and `resource_logs`.

use foundation::db::{Db, Read, Tx};
use foundation::{DateTime, Result};
use uuid::Uuid;

use crate::ResourceId;

#[derive(sqlx::FromRow)]
pub struct OpenCall {
    pub id: Uuid,
    pub deadline: DateTime,
    pub accepted: bool,
    pub answer: Option<Vec<u8>>,
}

pub async fn find(db: &Db, resource: ResourceId) -> Result<Option<OpenCall>> {
    db.optional("SELECT * FROM resource_calls WHERE resource_id = $1", &[&resource]).await
}

pub async fn open(db: &Db, resource: ResourceId, id: Uuid, deadline: DateTime) -> Result<()> {
    let sql = "INSERT INTO resource_calls (resource_id, id, deadline, accepted)
               VALUES ($1, $2, $3, FALSE)
               ON CONFLICT (resource_id) DO UPDATE
               SET id = $2, deadline = $3, accepted = FALSE,
                   answer = CASE WHEN resource_calls.id = $2 THEN resource_calls.answer END";
    db.write::<()>(sql, &[&resource, &id, &deadline]).await.map(drop)
}

pub async fn accept(db: &Db, resource: ResourceId, id: Uuid) -> Result<()> {
    let sql = "UPDATE resource_calls SET accepted = TRUE WHERE resource_id = $1 AND id = $2";
    db.write::<()>(sql, &[&resource, &id]).await.map(drop)
}

/// Keeps the first answer. Gives false if the call is over.
pub async fn answer(tx: &mut Tx, resource: ResourceId, id: Uuid, answer: &[u8]) -> Result<bool> {
    let sql = "UPDATE resource_calls SET answer = coalesce(answer, $3)
               WHERE resource_id = $1 AND id = $2";
    Ok(tx.execute(sql, &[&resource, &id, &answer]).await? == 1)
}

pub async fn forget(db: &Db, resource: ResourceId, id: Uuid) -> Result<()> {
    let sql = "DELETE FROM resource_calls WHERE resource_id = $1 AND id = $2";
    db.write::<()>(sql, &[&resource, &id]).await.map(drop)
}

pub async fn close(tx: &mut Tx, resource: ResourceId) -> Result<()> {
    tx.execute("DELETE FROM resource_calls WHERE resource_id = $1", &[&resource]).await.map(drop)
}

pub async fn save_log(db: &Db, resource: ResourceId, text: &str) -> Result<()> {
    let sql = "INSERT INTO resource_logs (resource_id, text) VALUES ($1, $2)
               ON CONFLICT (resource_id) DO UPDATE SET text = $2";
    db.write::<()>(sql, &[&resource, &text]).await.map(drop)
}

pub async fn log(db: &Db, resource: ResourceId) -> Result<Option<String>> {
    let sql = "SELECT text FROM resource_logs WHERE resource_id = $1";
    Ok(db.optional(sql, &[&resource]).await?.map(|(text,)| text))
}
