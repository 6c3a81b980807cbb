//! Reading and writing tables so that no row-level security policy can hide a row from us.
//!
//! We have no role that bypasses policies. But policies bind a table's owner only while they are
//! forced, and the owner may lift that inside a transaction that nobody else sees. Lifting it locks
//! the table against readers too, so it is done only for a table that has a policy other than our
//! own two. With those two alone, the catalog proves that the owner sees every row.

use std::time::Duration;

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::catalog::Relation;
use super::run;

/// Begins a transaction in which every row of `table` is visible, or else queries on it fail.
pub async fn begin(db: &mut PgConnection, table: &Relation) -> Result<(), Failure> {
    run(db, "BEGIN", &table.name).await?;
    lift(db, &[table]).await?;
    if table.is_filtered || !table.is_forced {
        run(db, "SET LOCAL row_security = off", &table.name).await?;
    }
    Ok(())
}

/// Ends that transaction, which forces the policies again.
pub async fn end(db: &mut PgConnection) -> Result<(), Failure> {
    run(db, "ROLLBACK", "cannot end a transaction").await
}

/// Frees the owner from the policies of those `tables` that need it, in the caller's transaction.
pub async fn lift(db: &mut PgConnection, tables: &[&Relation]) -> Result<(), Failure> {
    let filtered = tables.iter().filter(|table| table.is_filtered);
    let names: Vec<_> = filtered.map(|table| table.name.as_str()).collect();
    lock(db, &names, "ACCESS EXCLUSIVE", "have row-level security policies").await?;
    set_forced(db, tables, "NO FORCE").await
}

/// Undoes [`lift`] in a transaction that is going to commit.
pub async fn force(db: &mut PgConnection, tables: &[&Relation]) -> Result<(), Failure> {
    set_forced(db, tables, "FORCE").await
}

async fn set_forced(db: &mut PgConnection, tables: &[&Relation], how: &str) -> Result<(), Failure> {
    for Relation { name, .. } in tables.iter().filter(|table| table.is_filtered) {
        let doing = format!("cannot see every row of the table {name}");
        run(db, format!("ALTER TABLE ONLY {name} {how} ROW LEVEL SECURITY"), &doing).await?;
    }
    Ok(())
}

/// Takes all of the locks or none. It gives way before PostgreSQL's deadlock timeout of a second,
/// at which another tenant's transaction would be the one to be aborted.
pub async fn lock(
    db: &mut PgConnection,
    tables: &[&str],
    mode: &str,
    because_they: &str,
) -> Result<(), Failure> {
    if tables.is_empty() {
        return Ok(());
    }
    let tables = tables.join(", ");
    let lock = format!(
        "SAVEPOINT locking; SET LOCAL statement_timeout = '400ms';
         LOCK {tables} IN {mode} MODE; SET LOCAL statement_timeout = 0"
    );
    for _ in 0..30 {
        if run(db, &lock, "").await.is_ok() {
            return Ok(());
        }
        run(db, "ROLLBACK TO locking", "cannot lock the tables").await?;
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    Err(Failure::transient(format!(
        "these tables must be locked because they {because_they}, but are too busy: {tables}"
    )))
}
