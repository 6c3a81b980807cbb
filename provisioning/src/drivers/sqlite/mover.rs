//! Copies a tenant's rows from one file to another, and deletes them from a pool.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use foundation::TenantId;
use foundation::outbox::Failure;
use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Connection, Row, SqliteConnection};
use tenants::Placement;

use super::catalog::{self, Table};
use super::{SqliteDatabase, count, run, write_block, write_record};
use crate::drivers::database::{Digest, Entry, Writes};
use crate::drivers::sql::{self, Doing, literal, quote};

async fn tables_to_move(of: &mut SqliteDatabase) -> Result<Vec<Table>, Failure> {
    let mut tables = catalog::tables(&mut of.file.db).await?;
    tables.retain(|table| !table.is_shared(&of.shared_tables));
    Ok(tables)
}

pub async fn obstacles(
    source: &mut SqliteDatabase,
    tenant: TenantId,
    to: Placement,
) -> Result<Vec<String>, Failure> {
    let mut found = Vec::new();
    let tables = tables_to_move(source).await?;
    for table in &tables {
        let name = &table.name;
        if table.is_virtual {
            found.push(format!("the table {name} is virtual, and its writes cannot be blocked"));
        } else if let Some(unprotected) = table.unprotected(&source.shared_tables) {
            found.push(unprotected.describe());
        } else {
            let ownership = catalog::ownership(&mut source.file.db, name).await?;
            let foreign = ownership.rows_of_others(tenant);
            if to != Placement::Pool {
                found.extend(ownership.obstacle(name));
                if let Some(rows) = ownership.ownerless_condition() {
                    let db = &mut source.file.db;
                    found.extend(ownerless_children(db, name, &rows, &tables, tenant).await?);
                }
            } else if foreign > 0 {
                found.push(sql::foreign_rows(name, foreign));
            }
        }
    }
    Ok(found)
}

/// Names the `ownerless` rows of `child` that refer to this tenant's rows. A move would miss them.
async fn ownerless_children(
    db: &mut SqliteConnection,
    child: &str,
    ownerless: &str,
    tables: &[Table],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let mut found = Vec::new();
    for key in catalog::foreign_keys(db, child).await? {
        let is_parent =
            |table: &&Table| table.has_tenant && table.name.eq_ignore_ascii_case(&key.parent);
        let Some(Table { name: parent, .. }) = tables.iter().find(is_parent) else { continue };
        let own_parents = catalog::ownership(db, parent).await?.condition(tenant);
        let referring = format!(
            "main.{} WHERE {ownerless} AND ({}) IN (SELECT {} FROM main.{} WHERE {own_parents})",
            quote(child),
            key.child_columns,
            key.parent_columns,
            quote(parent)
        );
        found.extend(sql::ownerless_children(child, parent, count(db, referring).await?));
    }
    Ok(found)
}

/// How many rows of a shared table the attached pool lacks.
async fn additions(db: &mut SqliteConnection, table: &str) -> Result<i64, Failure> {
    let columns = catalog::repeatable_columns(db, table).await?;
    let columns: String = columns.iter().map(|column| quote(column) + ", ").collect();
    // SQLite has no EXCEPT ALL, so rows that are equal are told apart by a number.
    let values = |file: &str| {
        format!(
            "SELECT {columns} row_number() OVER (PARTITION BY {columns} NULL) FROM {file}.{}",
            quote(table)
        )
    };
    count(db, format!("({} EXCEPT {})", values("main"), values("other"))).await
}

pub async fn obstacles_in_pool(
    source: &mut SqliteDatabase,
    pool: &mut SqliteDatabase,
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let tables = require_same_schema(source, pool).await?;
    let db = &mut source.file.db;
    attach(db, &pool.file.path).await?;
    let mut found = Vec::new();
    for table in catalog::tables(db).await? {
        // A shared table does not move, so rows that the tenant has added to its own would be lost.
        if table.is_shared(&source.shared_tables) && !table.is_virtual {
            let added = additions(db, &table.name).await?;
            found.extend(sql::additions_to_shared_table(&table.name, added));
        }
    }
    for Table { name, .. } in &tables {
        let own = catalog::ownership(&mut pool.file.db, name).await?.condition(tenant);
        let quoted = quote(name);
        for key in catalog::unique_keys(db, name).await? {
            let others = format!("SELECT {key} FROM other.{quoted} WHERE ({own}) IS NOT TRUE");
            let taken = count(db, format!("main.{quoted} WHERE ({key}) IN ({others})")).await?;
            if taken > 0 {
                found.push(sql::taken_keys(name, &key.replace('"', ""), taken));
            }
        }
    }
    Ok(found)
}

/// Gives the tables that move.
async fn require_same_schema(
    source: &mut SqliteDatabase,
    target: &mut SqliteDatabase,
) -> Result<Vec<Table>, Failure> {
    let tables = tables_to_move(source).await?;
    let same_migrations = source.file.applied().await? == target.file.applied().await?;
    if !same_migrations || tables != tables_to_move(target).await? {
        return Err(sql::different_schemas());
    }
    Ok(tables)
}

/// Read-only, so that a transaction here does not lock the other file's writers out.
async fn attach(db: &mut SqliteConnection, path: &Path) -> Result<(), Failure> {
    let url = url::Url::from_file_path(path).map_err(|()| Failure::permanent("a relative path"))?;
    let sql = format!("ATTACH {} AS other", literal(&format!("{url}?mode=ro")));
    run(db, sql, "cannot attach").await
}

/// Replaces the tenant's rows in the target, in one transaction and with no trigger firing.
pub async fn copy(
    source: &mut SqliteDatabase,
    target: &mut SqliteDatabase,
    tenant: TenantId,
    entry: &Entry,
) -> Result<(), Failure> {
    let tables = require_same_schema(source, target).await?;
    attach(&mut target.file.db, &source.file.path).await?;
    let mut tx = target.file.db.begin_with("BEGIN IMMEDIATE").await.doing("cannot move")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot move").await?;
    let triggers = write_block::drop_triggers(&mut tx, "*").await?;
    delete_from(&mut tx, &tables, tenant).await?;
    for Table { name, columns, .. } in &tables {
        let own = catalog::ownership(&mut source.file.db, name).await?.condition(tenant);
        let table = quote(name);
        let columns = columns.iter().map(|column| quote(column)).collect::<Vec<_>>().join(", ");
        // OR ABORT overrides a table's own ON CONFLICT REPLACE, which would take others' rows.
        let insert = format!(
            "INSERT OR ABORT INTO main.{table} ({columns})
             SELECT {columns} FROM other.{table} WHERE {own}"
        );
        run(&mut tx, insert, &format!("the table {name}")).await?;
    }
    for table in &tables {
        verify(source, &mut tx, table, tenant).await?;
    }
    carry_counters(&mut tx).await?;
    run(&mut tx, triggers, "cannot restore the triggers").await?;
    write_record(&mut tx, target.sharer, entry, Writes::Allow).await?;
    tx.commit().await.doing("cannot commit the moved rows")
}

/// Reads the source through its own connection. From a silo every row must have arrived.
async fn verify(
    source: &mut SqliteDatabase,
    target: &mut SqliteConnection,
    table: &Table,
    tenant: TenantId,
) -> Result<(), Failure> {
    let at_source = catalog::ownership(&mut source.file.db, &table.name).await?;
    let condition = if source.is_pool { at_source.condition(tenant) } else { "1 = 1".to_owned() };
    let original = digest(&mut source.file.db, table, &condition).await?;
    let at_target = catalog::ownership(target, &table.name).await?;
    let copy = digest(target, table, &at_target.condition(tenant)).await?;
    Digest::verify(&table.name, at_source.rows_of(tenant), &original, &copy)
}

async fn digest(
    db: &mut SqliteConnection,
    table: &Table,
    condition: &str,
) -> Result<Digest, Failure> {
    // `quote` keeps a number's type and every digit, but ends a text at its first NUL.
    let exact = |column: &String| {
        let column = quote(column);
        format!("iif(typeof({column}) = 'text', hex({column}), '=' || quote({column}))")
    };
    let values = table.columns.iter().map(exact).collect::<Vec<_>>().join(", ");
    let sql = format!("SELECT {values} FROM main.{} WHERE {condition}", quote(&table.name));
    let doing = format!("cannot verify the table {}", table.name);
    let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(db);
    let mut rows = 0;
    let mut sum = 0_u64;
    while let Some(row) = stream.try_next().await.doing(&doing)? {
        let mut hasher = DefaultHasher::new();
        for index in 0..row.len() {
            row.try_get::<&str, _>(index).doing(&doing)?.hash(&mut hasher);
        }
        sum = sum.wrapping_add(hasher.finish());
        rows += 1;
    }
    Ok(Digest { rows, checksum: sum.to_string() })
}

/// An AUTOINCREMENT key at the target never gives out a value that the source's has.
async fn carry_counters(db: &mut SqliteConnection) -> Result<(), Failure> {
    if !catalog::has_table(db, "sqlite_sequence").await? {
        return Ok(());
    }
    let sql = "INSERT INTO main.sqlite_sequence SELECT name, 0 FROM other.sqlite_sequence
               WHERE name NOT IN (SELECT name FROM main.sqlite_sequence);
               UPDATE main.sqlite_sequence AS m SET seq = o.seq
               FROM other.sqlite_sequence o WHERE o.name = m.name AND o.seq > m.seq";
    run(db, sql.to_owned(), "cannot carry the counters over").await
}

pub async fn erasure_obstacles(pool: &mut SqliteDatabase) -> Result<Vec<String>, Failure> {
    let db = &mut pool.file.db;
    let mut found = Vec::new();
    for table in catalog::tables(db).await? {
        let name = &table.name;
        if table.has_tenant {
            found.extend(catalog::ownership(db, name).await?.obstacle(name));
        } else if let Some(unprotected) = table.unprotected(&pool.shared_tables)
            && !table.follows_parent
            && catalog::has_any_row(db, name).await?
        {
            found.push(unprotected.describe());
        }
    }
    Ok(found)
}

/// Deletes the tenant's rows from a pool. The application's triggers run, since they may keep a
/// full-text index in step; a second pass takes what they added.
pub async fn delete(db: &mut SqliteConnection, tenant: TenantId) -> Result<(), Failure> {
    let mut tx = db.begin_with("BEGIN IMMEDIATE").await.doing("cannot delete")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot delete").await?;
    write_block::drop_own_triggers(&mut tx).await?;
    let tables = catalog::tenant_tables(&mut tx).await?;
    delete_from(&mut tx, &tables, tenant).await?;
    delete_from(&mut tx, &tables, tenant).await?;
    for Table { name, .. } in &tables {
        let left = catalog::ownership(&mut tx, name).await?.rows_of(tenant);
        if left > 0 {
            return Err(sql::undeleted_rows(name, left));
        }
    }
    write_block::create_triggers(&mut tx).await?;
    tx.commit().await.doing("cannot delete the tenant's rows")
}

/// Fails if the deletion would cascade to another tenant's rows.
async fn delete_from(
    db: &mut SqliteConnection,
    tables: &[Table],
    tenant: TenantId,
) -> Result<(), Failure> {
    let mut own = Vec::new();
    for Table { name, .. } in tables {
        own.push((name, catalog::ownership(db, name).await?.condition(tenant)));
    }
    for (table, own_children) in &own {
        for key in catalog::foreign_keys(db, table).await?.iter().filter(|key| key.cascades) {
            let parent = own.iter().find(|(name, _)| name.eq_ignore_ascii_case(&key.parent));
            let Some((parent, own_parents)) = parent else { continue };
            let referring = format!(
                "main.{} WHERE tenant_id IS NOT NULL AND NOT ({own_children})
                 AND ({}) IN (SELECT {} FROM main.{} WHERE {own_parents})",
                quote(table),
                key.child_columns,
                key.parent_columns,
                quote(parent)
            );
            sql::refuse_cascade(table, parent, count(db, referring).await?)?;
        }
    }
    for (table, rows) in &own {
        let doing = format!("cannot delete from the table {table}");
        run(db, format!("DELETE FROM main.{} WHERE {rows}", quote(table)), &doing).await?;
    }
    Ok(())
}
