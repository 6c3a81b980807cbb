//! Creates the first signing keys, and rotates them. The parent module explains the timing.

use chrono::TimeDelta;
use foundation::db::{Read, Tx};
use foundation::{Actor, Context, DateTime, Error, Result};
use identity_records::clients::signing_algorithm::Algorithm;
use identity_records::events::KeysRotated;

use crate::keys::key::Key;
use crate::keys::{sealing_purpose, store};

const ALGORITHMS: [Algorithm; 2] = [Algorithm::Rs256, Algorithm::Es256];
/// How long a new key is published before it signs. This must be longer than a node takes to load a
/// key, plus the time for which the JWKS may be cached.
const PUBLISHED_AHEAD: TimeDelta = TimeDelta::minutes(10);
/// How long a replaced key is kept. This is much longer than a token lives, so that an expired ID
/// token still works as the `id_token_hint` of a logout.
const KEPT_AFTER_REPLACEMENT: TimeDelta = TimeDelta::days(1);

/// What becomes of the keys that a rotation replaces.
#[derive(Clone, Copy, PartialEq)]
pub enum OldKeys {
    /// The old keys keep signing until every verifier has the new ones. Their tokens stay valid.
    Retire,
    /// The old keys are deleted at once, which makes their tokens invalid.
    Withdraw,
}

/// Creates a key for each algorithm that has none, and returns those algorithms.
pub async fn ensure(cx: &Context, tx: &mut Tx) -> Result<Vec<Algorithm>> {
    let stored = store::list(tx).await?;
    let mut missing = ALGORITHMS.to_vec();
    missing.retain(|algorithm| !stored.iter().any(|key| key.algorithm == *algorithm));
    for &algorithm in &missing {
        insert(cx, tx, algorithm, Key::generate(algorithm)?, tx.now()).await?;
    }
    Ok(missing)
}

/// Publishes new keys, and returns the time at which they start signing.
pub async fn rotate(cx: &Context, old_keys: OldKeys) -> Result<DateTime> {
    let active_at = rotate_unless_newer(cx, &Actor::System, None, old_keys).await?;
    Ok(active_at.unwrap_or_else(|| cx.now()))
}

/// Rotates the keys if the newest has been signing for at least `age`.
pub async fn rotate_if_older(cx: &Context, age: TimeDelta) -> Result<()> {
    let since = cx.now() - age;
    if !has_key_newer_than(&cx.db, since).await? {
        rotate_unless_newer(cx, &Actor::System, Some(since), OldKeys::Retire).await?;
    }
    Ok(())
}

/// Publishes new keys, and returns the time at which they start signing.
///
/// If `since` is given and a key's `active_at` is later, another node has already rotated. This
/// function then changes nothing and returns `None`.
pub async fn rotate_unless_newer(
    cx: &Context,
    actor: &Actor,
    since: Option<DateTime>,
    old_keys: OldKeys,
) -> Result<Option<DateTime>> {
    // Generating an RSA key is slow, so it is done before the lock is taken.
    let generated = tokio::task::spawn_blocking(|| ALGORITHMS.map(Key::generate)).await;

    let mut tx = cx.db.begin().await?;
    tx.advisory_lock("signing keys").await?;
    if let Some(since) = since
        && has_key_newer_than(&tx, since).await?
    {
        return Ok(None);
    }

    let withdrawn = old_keys == OldKeys::Withdraw;
    let active_at = if withdrawn { tx.now() } else { tx.now() + PUBLISHED_AHEAD };
    match old_keys {
        OldKeys::Retire => store::retire(&mut tx, active_at + KEPT_AFTER_REPLACEMENT).await?,
        OldKeys::Withdraw => store::delete_all(&mut tx).await?,
    }
    for (algorithm, der) in ALGORITHMS.into_iter().zip(generated.map_err(Error::internal)?) {
        insert(cx, &mut tx, algorithm, der?, active_at).await?;
    }
    tx.record(actor, KeysRotated { tenant_id: None, active_at, withdrawn }).await?;
    tx.commit().await?;
    Ok(Some(active_at))
}

async fn has_key_newer_than(db: &impl Read, since: DateTime) -> Result<bool> {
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
    let sealed = cx.data_key.seal(&sealing_purpose(&id), &der)?;
    store::insert(tx, &id, algorithm, sealed, active_at).await
}
