//! Deletes one tenant's rows from an SQLite file, without touching any other tenant's.

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{Connection, SqliteConnection};

use super::catalog::{self, Table};
use super::{SqliteDatabase, count, run, write_block};
use crate::drivers::database::errors;
use crate::drivers::sql::{SqlContext, quote};

/// The reasons why deleting a tenant's rows from the pool might miss some of them.
pub async fn obstacles(pool: &mut SqliteDatabase) -> Result<Vec<String>, Failure> {
    let db = &mut pool.file.db;
    let mut obstacles = Vec::new();
    for table in catalog::tables(db).await? {
        let name = &table.name;
        if table.has_tenant {
            obstacles.extend(catalog::ownership(db, name).await?.unreadable_ids_obstacle(name));
        } else if let Some(unprotected) = table.unprotected(&pool.shared_tables)
            && !table.is_deleted_with_parent
            && catalog::has_any_row(db, name).await?
        {
            obstacles.push(unprotected.describe());
        }
    }
    Ok(obstacles)
}

/// Deletes the tenant's rows from a pool in one transaction, and checks that none is left.
pub async fn erase(db: &mut SqliteConnection, tenant: TenantId) -> Result<(), Failure> {
    let mut tx = db.begin_with("BEGIN IMMEDIATE").await.sql_context("cannot delete")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot delete").await?;
    // The tenant's writes are blocked by now, which would stop this deletion too.
    write_block::drop_own_triggers(&mut tx).await?;

    // The application's triggers still fire, because they may maintain a full-text index. They may
    // also insert rows, such as into an audit table, which the second pass deletes.
    let tables = catalog::tenant_tables(&mut tx).await?;
    delete_rows(&mut tx, &tables, tenant).await?;
    delete_rows(&mut tx, &tables, tenant).await?;

    for Table { name, .. } in &tables {
        let left = catalog::ownership(&mut tx, name).await?.rows_of(tenant);
        if left > 0 {
            return Err(errors::undeleted_rows(name, left));
        }
    }
    write_block::create_triggers(&mut tx).await?;
    tx.commit().await.sql_context("cannot delete the tenant's rows")
}

/// Deletes the tenant's rows from `tables`, in the caller's transaction. Fails first if that would
/// cascade to another tenant's rows.
pub async fn delete_rows(
    db: &mut SqliteConnection,
    tables: &[Table],
    tenant: TenantId,
) -> Result<(), Failure> {
    // Each table's name, with the condition that selects the tenant's rows.
    let mut tenant_rows = Vec::new();
    for Table { name, .. } in tables {
        tenant_rows.push((name, catalog::ownership(db, name).await?.condition(tenant)));
    }

    for (table, own_children) in &tenant_rows {
        for key in catalog::foreign_keys(db, table).await?.iter().filter(|key| key.cascades) {
            let parent =
                tenant_rows.iter().find(|(name, _)| name.eq_ignore_ascii_case(&key.parent));
            let Some((parent, own_parents)) = parent else { continue };
            let referring = format!(
                "main.{} WHERE tenant_id IS NOT NULL AND NOT ({own_children})
                 AND ({}) IN (SELECT {} FROM main.{} WHERE {own_parents})",
                quote(table),
                key.child_columns,
                key.parent_columns,
                quote(parent)
            );
            errors::require_no_cascade(table, parent, count(db, referring).await?)?;
        }
    }

    for (table, condition) in &tenant_rows {
        let context = format!("cannot delete from the table {table}");
        run(db, format!("DELETE FROM main.{} WHERE {condition}", quote(table)), &context).await?;
    }
    Ok(())
}
