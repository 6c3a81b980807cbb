//! Carrying sequences over in a move, so that keys do not collide afterwards.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::run;
use crate::drivers::sql::{Doing, literal};

/// How many values of a pool's key sequence a tenant takes along, so that its rows can come back.
const RESERVED_KEYS: i64 = 1_000_000_000;

/// Makes sure that a sequence at the target never gives out a value that the source's has. If it
/// `reserves`, the source skips a range of keys, which the target then uses.
pub async fn carry(
    source: &mut PgConnection,
    target: &mut PgConnection,
    relations: &[Relation],
    reserves: bool,
) -> Result<(), Failure> {
    for Relation { name, .. } in relations.iter().filter(|relation| relation.kind == "S") {
        let sequence = catalog::sequence(source, name).await?;
        let quoted = literal(name);
        let mut last = sequence.last;
        if reserves && sequence.is_global_key && sequence.is_ascending {
            // The margin is for the values that others draw between these two calls.
            let skip =
                format!("SELECT setval({quoted}, nextval({quoted}) + {RESERVED_KEYS} + 10000)");
            let skipped = sqlx::query_scalar::<_, i64>(AssertSqlSafe(skip)).fetch_one(&mut *source);
            last = Some(skipped.await.doing(name)? - RESERVED_KEYS);
        }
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
