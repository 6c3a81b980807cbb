//! The SQL of the `attempts` table, which holds the counters of the rate limits.

use foundation::db::{Read, Tx};
use foundation::{DateTime, Result};

use super::Counter;

/// Whether the counter has reached its limit in a window that has not ended yet.
pub(super) async fn is_at_limit(db: &impl Read, counter: &Counter, now: DateTime) -> Result<bool> {
    let sql = "SELECT 1 FROM attempts WHERE key_hash = $1 AND count >= $2 AND expires_at > $3";
    Ok(db.optional::<()>(sql, &[&counter.key_hash, &counter.limit, &now]).await?.is_some())
}

/// Adds one to the counter, and returns the new count. A counter that is new, or whose window has
/// ended, starts at one with a window that lasts until `window_end`.
pub(super) async fn increment(
    tx: &mut Tx,
    counter: &Counter,
    now: DateTime,
    window_end: DateTime,
) -> Result<i64> {
    let sql = "INSERT INTO attempts (key_hash, count, expires_at) VALUES ($1, 1, $3)
               ON CONFLICT (key_hash) DO UPDATE SET
                   count = CASE WHEN attempts.expires_at > $2
                                THEN attempts.count + 1 ELSE 1 END,
                   expires_at = CASE WHEN attempts.expires_at > $2
                                     THEN attempts.expires_at ELSE $3 END
               RETURNING count";
    let (count,) = tx.one::<(i64,)>(sql, &[&counter.key_hash, &now, &window_end]).await?;
    Ok(count)
}

pub(super) async fn decrement(tx: &mut Tx, counter: &Counter) -> Result<()> {
    let sql = "UPDATE attempts SET count = count - 1 WHERE key_hash = $1 AND count > 0";
    tx.execute(sql, &[&counter.key_hash]).await?;
    Ok(())
}

pub(super) async fn delete(tx: &mut Tx, counter: &Counter) -> Result<()> {
    tx.execute("DELETE FROM attempts WHERE key_hash = $1", &[&counter.key_hash]).await?;
    Ok(())
}
