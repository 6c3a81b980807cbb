//! Lets the driver see every row of a table, whichever row-level security policies the table has.
//!
//! A move, a deletion or a migration that missed hidden rows would lose data without an error.
//! Tenantry has no role with `BYPASSRLS`. But policies apply to a table's owner only under `FORCE
//! ROW LEVEL SECURITY`, and the owner can turn that off inside a transaction, where no other
//! session sees the change.
//!
//! Turning it off locks the table even against readers, so that is done only for a table that has
//! policies of the application's (`Relation::is_filtered`). If a table has only Tenantry's two
//! policies, the owner already sees every row.

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::catalog::Relation;
use super::{locks, run};

/// Begins a transaction in which no policy can silently hide a row of `table`.
pub async fn begin_unfiltered(db: &mut PgConnection, table: &Relation) -> Result<(), Failure> {
    run(db, "BEGIN", &table.name).await?;
    suspend(db, &[table]).await?;
    if table.is_filtered || !table.is_forced {
        // No policy should apply now. If one does, this setting makes the query fail.
        run(db, "SET LOCAL row_security = off", &table.name).await?;
    }
    Ok(())
}

/// Rolls back the transaction of [`begin_unfiltered`], which makes the policies apply again.
pub async fn end_unfiltered(db: &mut PgConnection) -> Result<(), Failure> {
    run(db, "ROLLBACK", "cannot end a transaction").await
}

/// Exempts the owner from the policies of those `tables` that could hide rows. It runs in the
/// caller's transaction.
pub async fn suspend(db: &mut PgConnection, tables: &[&Relation]) -> Result<(), Failure> {
    let filtered = tables.iter().filter(|table| table.is_filtered);
    let names: Vec<_> = filtered.map(|table| table.name.as_str()).collect();
    locks::lock_tables(db, &names, "ACCESS EXCLUSIVE", "have row-level security policies").await?;
    set_forced(db, tables, "NO FORCE").await
}

/// Undoes [`suspend`]. A transaction must call this before it commits.
pub async fn restore(db: &mut PgConnection, tables: &[&Relation]) -> Result<(), Failure> {
    set_forced(db, tables, "FORCE").await
}

async fn set_forced(
    db: &mut PgConnection,
    tables: &[&Relation],
    keyword: &str,
) -> Result<(), Failure> {
    for Relation { name, .. } in tables.iter().filter(|table| table.is_filtered) {
        let context = format!("cannot see every row of the table {name}");
        run(db, format!("ALTER TABLE ONLY {name} {keyword} ROW LEVEL SECURITY"), &context).await?;
    }
    Ok(())
}
