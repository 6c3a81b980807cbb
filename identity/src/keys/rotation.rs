//! Making signing keys, the first ones and their successors.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::{Actor, Context, DateTime, Error, Result};

use super::{Algorithm, Key, purpose};
use crate::events::KeysRotated;

const ALGORITHMS: [Algorithm; 2] = [Algorithm::Rs256, Algorithm::Es256];
/// Longer than a node takes to load a key, plus the time for which the JWKS may be cached.
const PUBLISHED_AHEAD: TimeDelta = TimeDelta::minutes(10);
/// Longer than any token lives, so that an ID token can still be a hint at logout.
const KEPT_AFTER: TimeDelta = TimeDelta::days(1);

/// Makes the first key of each algorithm, and says which were missing.
pub async fn ensure(cx: &Context, tx: &mut Tx) -> Result<Vec<Algorithm>> {
    let mut made = Vec::new();
    for algorithm in ALGORITHMS {
        let sql = "SELECT 1 FROM signing_keys WHERE algorithm = $1 LIMIT 1";
        if tx.optional::<()>(sql, &[&algorithm]).await?.is_none() {
            insert(cx, tx, algorithm, Key::generate(algorithm)?, tx.now()).await?;
            made.push(algorithm);
        }
    }
    Ok(made)
}

/// Publishes new keys, and gives the time from which they sign.
pub async fn rotate(cx: &Context) -> Result<DateTime> {
    Ok(rotate_unless_newer(cx, &Actor::System, None).await?.unwrap_or_else(|| cx.now()))
}

pub async fn rotate_if_older(cx: &Context, age: TimeDelta) -> Result<()> {
    let since = cx.now() - age;
    if !has_newer(&cx.db, since).await? {
        rotate_unless_newer(cx, &Actor::System, Some(since)).await?;
    }
    Ok(())
}

async fn rotate_unless_newer(
    cx: &Context,
    actor: &Actor,
    since: Option<DateTime>,
) -> Result<Option<DateTime>> {
    let generated = tokio::task::spawn_blocking(|| ALGORITHMS.map(Key::generate)).await;
    let mut tx = cx.db.begin().await?;
    tx.serialize("signing keys").await?;
    if let Some(since) = since
        && has_newer(&tx, since).await?
    {
        return Ok(None);
    }
    let active_at = tx.now() + PUBLISHED_AHEAD;
    let sql = "UPDATE signing_keys SET expires_at = $1 WHERE expires_at IS NULL";
    tx.execute(sql, &[&(active_at + KEPT_AFTER)]).await?;
    for (algorithm, der) in ALGORITHMS.into_iter().zip(generated.map_err(Error::internal)?) {
        insert(cx, &mut tx, algorithm, der?, active_at).await?;
    }
    tx.record(actor, KeysRotated { tenant_id: None, active_at }).await?;
    tx.commit().await.map(|()| Some(active_at))
}

async fn has_newer(db: &impl Read, since: DateTime) -> Result<bool> {
    let sql = "SELECT 1 FROM signing_keys WHERE active_at > $1 LIMIT 1";
    Ok(db.optional::<()>(sql, &[&since]).await?.is_some())
}

async fn insert(
    cx: &Context,
    tx: &mut Tx,
    algorithm: Algorithm,
    der: Vec<u8>,
    active_at: DateTime,
) -> Result<()> {
    let id = Key::parse(algorithm, &der)?.jwk.kid;
    let sealed = cx.data_key.seal(&purpose(&id), &der)?;
    let sql =
        "INSERT INTO signing_keys (id, algorithm, private_key, active_at) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, &[&id, &algorithm, &sealed, &active_at]).await.map(drop)
}

/// A signing key, without its secret.
#[derive(sqlx::FromRow)]
pub struct KeyView {
    pub id: String,
    pub algorithm: Algorithm,
    pub active_at: DateTime,
    /// Set once it has a successor.
    pub expires_at: Option<DateTime>,
}

impl crate::Identity {
    /// Newest first.
    pub async fn signing_keys(&self, actor: &Actor) -> Result<Vec<KeyView>> {
        actor.require_system_admin()?;
        let sql = "SELECT id, algorithm, active_at, expires_at FROM signing_keys
                   ORDER BY active_at DESC, algorithm DESC";
        self.cx.db.all(sql, &[]).await
    }

    pub async fn rotate_keys(&self, actor: &Actor) -> Result<()> {
        actor.require_system_admin()?;
        rotate_unless_newer(&self.cx, actor, None).await.map(drop)
    }
}
