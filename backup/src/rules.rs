//! Switches foreign keys and triggers off while a restore inserts rows, and on again afterwards.
//!
//! Without foreign keys the rows may come in any order, which cycles need. Without triggers a table
//! gets exactly the rows that the backup has. All of this happens in the restore's transaction, and
//! needs no more than owning the tables.

use anyhow::Result;
use foundation::db::{Read, Tx};

use crate::tables::{DERIVED, Table};

/// Adding a foreign key again checks every row.
const POSTGRES_RULES: &str = "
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

/// Foreign keys are off for the whole transaction already, and its commit checks them.
const SQLITE_RULES: &str = r#"
    SELECT name, format('DROP TRIGGER "%w"', name) AS switch_off, sql AS switch_on
    FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = $1 ORDER BY rowid"#;

/// A foreign key or a trigger, with the SQL that switches it.
#[derive(sqlx::FromRow)]
struct Rule {
    name: String,
    switch_off: String,
    switch_on: String,
}

#[must_use]
pub struct SwitchedOff(Vec<Rule>);

pub async fn switch_off(tx: &mut Tx, tables: &[Table]) -> Result<SwitchedOff> {
    let sql = if tx.db().is_postgres() { POSTGRES_RULES } else { SQLITE_RULES };
    let mut rules = Vec::new();
    for table in tables {
        rules.extend(tx.all::<Rule>(sql, &[&table.name]).await?);
    }
    rules.retain(|rule| DERIVED.iter().all(|derived| derived.trigger != rule.name));
    for rule in &rules {
        tx.script(&rule.switch_off).await?;
    }
    Ok(SwitchedOff(rules))
}

impl SwitchedOff {
    pub async fn switch_on(self, tx: &mut Tx) -> Result<()> {
        for rule in self.0 {
            tx.script(&rule.switch_on).await?;
        }
        Ok(())
    }
}
