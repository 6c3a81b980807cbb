//! Copies the positions of sequences in a move, so that new keys do not collide with moved ones.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::run;
use crate::drivers::sql::{SqlContext, literal};

/// How many values of a pool's key sequence are reserved for a tenant that leaves the pool. The
/// tenant's new rows use those values, so they do not collide if the tenant returns to the pool.
const RESERVED_KEYS: i64 = 1_000_000_000;

/// Advances each sequence at the target past the values that the source has used.
///
/// With `reserve_keys`, each key sequence at the source also skips [`RESERVED_KEYS`] values, and
/// the target continues at the start of that range.
pub async fn copy_positions(
    source: &mut PgConnection,
    target: &mut PgConnection,
    relations: &[Relation],
    reserve_keys: bool,
) -> Result<(), Failure> {
    for Relation { name, .. } in relations.iter().filter(|relation| relation.kind == "S") {
        let sequence = catalog::sequence(source, name).await?;
        let quoted = literal(name);
        let mut last = sequence.last;

        if reserve_keys && sequence.is_global_key && sequence.is_ascending {
            // The extra 10000 covers values that others take between `nextval` and `setval`.
            let skip =
                format!("SELECT setval({quoted}, nextval({quoted}) + {RESERVED_KEYS} + 10000)");
            let skipped = sqlx::query_scalar::<_, i64>(AssertSqlSafe(skip)).fetch_one(&mut *source);
            last = Some(skipped.await.sql_context(name)? - RESERVED_KEYS);
        }

        // The target's sequence only moves forward, because other tenants may be using it.
        if let Some(last) = last {
            let behind = if sequence.is_ascending { "<" } else { ">" };
            let sql = format!(
                "SELECT setval({quoted}, {last})
                 WHERE (pg_sequence_last_value({quoted}) {behind} {last}) IS NOT FALSE"
            );
            run(target, sql, name).await?;
        }
    }
    Ok(())
}
