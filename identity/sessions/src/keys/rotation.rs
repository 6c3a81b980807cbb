//! Making signing keys, the first ones and their successors.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::{Actor, Context, DateTime, Error, Result};
use identity_records::clients::signing_algorithm::Algorithm;
use identity_records::events::KeysRotated;

use crate::keys::key::Key;
use crate::keys::{purpose, store};

const ALGORITHMS: [Algorithm; 2] = [Algorithm::Rs256, Algorithm::Es256];
/// Longer than a node takes to load a key, plus the time for which the JWKS may be cached.
const PUBLISHED_AHEAD: TimeDelta = TimeDelta::minutes(10);
/// Longer than any token lives, so that an ID token can still be a hint at logout.
const KEPT_AFTER: TimeDelta = TimeDelta::days(1);

/// What becomes of the keys that a rotation replaces.
#[derive(Clone, Copy, PartialEq)]
pub enum OldKeys {
    /// They sign until everyone has the new ones, and their tokens stay good.
    Retire,
    /// They go at once, and their tokens with them.
    Withdraw,
}

/// Makes the first key of each algorithm, and says which were missing.
pub async fn ensure(cx: &Context, tx: &mut Tx) -> Result<Vec<Algorithm>> {
    let (stored, mut missing) = (store::list(tx).await?, ALGORITHMS.to_vec());
    missing.retain(|algorithm| !stored.iter().any(|key| key.algorithm == *algorithm));
    for &algorithm in &missing {
        insert(cx, tx, algorithm, Key::generate(algorithm)?, tx.now()).await?;
    }
    Ok(missing)
}

/// Publishes new keys, and gives the time from which they sign.
pub async fn rotate(cx: &Context, old: OldKeys) -> Result<DateTime> {
    Ok(rotate_unless_newer(cx, &Actor::System, None, old).await?.unwrap_or_else(|| cx.now()))
}

pub async fn rotate_if_older(cx: &Context, age: TimeDelta) -> Result<()> {
    let since = cx.now() - age;
    if !has_newer(&cx.db, since).await? {
        rotate_unless_newer(cx, &Actor::System, Some(since), OldKeys::Retire).await?;
    }
    Ok(())
}

pub async fn rotate_unless_newer(
    cx: &Context,
    actor: &Actor,
    since: Option<DateTime>,
    old: OldKeys,
) -> Result<Option<DateTime>> {
    let generated = tokio::task::spawn_blocking(|| ALGORITHMS.map(Key::generate)).await;
    let mut tx = cx.db.begin().await?;
    tx.advisory_lock("signing keys").await?;
    if let Some(since) = since
        && has_newer(&tx, since).await?
    {
        return Ok(None);
    }
    let withdrawn = old == OldKeys::Withdraw;
    let active_at = if withdrawn { tx.now() } else { tx.now() + PUBLISHED_AHEAD };
    match old {
        OldKeys::Retire => store::retire(&mut tx, active_at + KEPT_AFTER).await?,
        OldKeys::Withdraw => store::delete_all(&mut tx).await?,
    }
    for (algorithm, der) in ALGORITHMS.into_iter().zip(generated.map_err(Error::internal)?) {
        insert(cx, &mut tx, algorithm, der?, active_at).await?;
    }
    tx.record(actor, KeysRotated { tenant_id: None, active_at, withdrawn }).await?;
    tx.commit().await.map(|()| Some(active_at))
}

async fn has_newer(db: &impl Read, since: DateTime) -> Result<bool> {
    Ok(store::list(db).await?.iter().any(|key| key.active_at > since))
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
    store::insert(tx, &id, algorithm, sealed, active_at).await
}
