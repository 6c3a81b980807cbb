//! Switches foreign keys and triggers off while a restore inserts rows, and on again afterwards.
//!
//! With foreign keys off, tables can be filled in any order, even if they refer to each other in a
//! cycle. With triggers off, each table gets exactly the rows that are in the backup.
//!
//! All of this happens inside the restore's transaction. On PostgreSQL it requires owning the
//! tables, but not being a superuser.

use anyhow::Result;
use foundation::db::{Read, Tx};

use crate::tables::{DERIVED, Table};

/// Lists the foreign keys and triggers of the table `$1`. When a foreign key is added again,
/// PostgreSQL checks every row against it.
const POSTGRES_CONSTRAINTS: &str = "
    SELECT conname::text AS name,
           format('ALTER TABLE %I DROP CONSTRAINT %I', $1::text, conname) AS switch_off,
           format('ALTER TABLE %I ADD CONSTRAINT %I %s', $1::text, conname,
                  pg_get_constraintdef(oid)) AS switch_on
    FROM pg_constraint
    WHERE conrelid = to_regclass(quote_ident($1)) AND contype = 'f' AND conparentid = 0
    UNION ALL
    SELECT tgname::text,
           format('ALTER TABLE %I DISABLE TRIGGER %I', $1::text, tgname),
           format('ALTER TABLE %I ENABLE TRIGGER %I', $1::text, tgname)
    FROM pg_trigger
    WHERE tgrelid = to_regclass(quote_ident($1)) AND NOT tgisinternal AND tgenabled = 'O'";

/// Lists only the triggers of the table `$1`. On SQLite, foreign keys are already off for the whole
/// transaction, and its commit checks them.
const SQLITE_CONSTRAINTS: &str = r#"
    SELECT name, format('DROP TRIGGER "%w"', name) AS switch_off, sql AS switch_on
    FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = $1 ORDER BY rowid"#;

/// A foreign key or a trigger, with the SQL statements that switch it off and on.
#[derive(sqlx::FromRow)]
struct Constraint {
    name: String,
    switch_off: String,
    switch_on: String,
}

/// The constraints that must be switched on again before the transaction commits.
#[must_use]
pub struct SwitchedOff(Vec<Constraint>);

/// Switches off the tables' foreign keys and triggers, except those that fill derived tables.
pub async fn switch_off(tx: &mut Tx, tables: &[Table]) -> Result<SwitchedOff> {
    let sql = if tx.db().is_postgres() { POSTGRES_CONSTRAINTS } else { SQLITE_CONSTRAINTS };
    let mut constraints = Vec::new();
    for table in tables {
        constraints.extend(tx.all::<Constraint>(sql, &[&table.name]).await?);
    }
    constraints.retain(|constraint| DERIVED.iter().all(|table| table.trigger != constraint.name));

    for constraint in &constraints {
        tx.script(&constraint.switch_off).await?;
    }
    Ok(SwitchedOff(constraints))
}

impl SwitchedOff {
    pub async fn switch_on(self, tx: &mut Tx) -> Result<()> {
        for constraint in self.0 {
            tx.script(&constraint.switch_on).await?;
        }
        Ok(())
    }
}
