//! Copies a tenant's rows from one SQLite file to another, and verifies the copy.
//!
//! A move is always between the pool's file and a tenant's own file. One connection attaches the
//! second file under the name `other`. `database::moves` decides when a copy may be made.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use foundation::TenantId;
use foundation::outbox::Failure;
use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Connection, Row, SqliteConnection};
use tenants::Placement;

use super::catalog::{self, Table};
use super::{SqliteDatabase, count, deletion, run, write_block, write_witness_in_tx};
use crate::drivers::database::{TableDigest, WitnessUpdate, WriteAccess, errors};
use crate::drivers::sql::{SqlContext, literal, quote};

/// All tables except the config's `shared_tables`, which hold no tenant's data.
async fn tables_to_move(database: &mut SqliteDatabase) -> Result<Vec<Table>, Failure> {
    let mut tables = catalog::tables(&mut database.file.db).await?;
    tables.retain(|table| !table.is_shared(&database.shared_tables));
    Ok(tables)
}

/// The reasons, in the source alone, why the tenant's rows cannot be moved safely.
pub async fn obstacles(
    source: &mut SqliteDatabase,
    tenant: TenantId,
    to: Placement,
) -> Result<Vec<String>, Failure> {
    let mut obstacles = Vec::new();
    let tables = tables_to_move(source).await?;
    for table in &tables {
        let name = &table.name;
        if table.is_virtual {
            obstacles
                .push(format!("the table {name} is virtual, and its writes cannot be blocked"));
        } else if let Some(unprotected) = table.unprotected(&source.shared_tables) {
            obstacles.push(unprotected.describe());
        } else {
            let ownership = catalog::ownership(&mut source.file.db, name).await?;
            if to == Placement::Pool {
                obstacles.extend(errors::foreign_rows(name, ownership.rows_of_others(tenant)));
                continue;
            }
            obstacles.extend(ownership.unreadable_ids_obstacle(name));
            if let Some(ownerless) = ownership.ownerless_condition() {
                let db = &mut source.file.db;
                obstacles.extend(ownerless_children(db, name, &ownerless, &tables, tenant).await?);
            }
        }
    }
    Ok(obstacles)
}

/// Describes the rows of `child` that belong to no tenant, but refer to this tenant's rows. A move
/// would leave them behind. `ownerless` is the SQL condition for rows that belong to no tenant.
async fn ownerless_children(
    db: &mut SqliteConnection,
    child: &str,
    ownerless: &str,
    tables: &[Table],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let mut obstacles = Vec::new();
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
        obstacles.extend(errors::ownerless_children(child, parent, count(db, referring).await?));
    }
    Ok(obstacles)
}

/// Counts the rows of a shared table that the attached pool's copy of the table lacks.
async fn count_rows_missing_in_pool(
    db: &mut SqliteConnection,
    table: &str,
) -> Result<i64, Failure> {
    let columns = catalog::deterministic_columns(db, table).await?;
    let columns: String = columns.iter().map(|column| quote(column) + ", ").collect();
    // SQLite has no `EXCEPT ALL`. Numbering equal rows makes a plain `EXCEPT` count duplicates.
    let values = |file: &str| {
        format!(
            "SELECT {columns} row_number() OVER (PARTITION BY {columns} NULL) FROM {file}.{}",
            quote(table)
        )
    };
    count(db, format!("({} EXCEPT {})", values("main"), values("other"))).await
}

/// The conflicts with the rows that `pool` already has, such as unique keys of other tenants.
pub async fn conflicts_with_pool(
    source: &mut SqliteDatabase,
    pool: &mut SqliteDatabase,
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let tables = require_same_schema(source, pool).await?;
    let db = &mut source.file.db;
    attach(db, &pool.file.path).await?;

    let mut obstacles = Vec::new();
    for table in catalog::tables(db).await? {
        // Shared tables do not move, so the tenant would lose rows that only its own copy has.
        if table.is_shared(&source.shared_tables) && !table.is_virtual {
            let added = count_rows_missing_in_pool(db, &table.name).await?;
            obstacles.extend(errors::additions_to_shared_table(&table.name, added));
        }
    }

    for Table { name, .. } in &tables {
        let own = catalog::ownership(&mut pool.file.db, name).await?.condition(tenant);
        let quoted = quote(name);
        for key in catalog::unique_keys(db, name).await? {
            let others = format!("SELECT {key} FROM other.{quoted} WHERE ({own}) IS NOT TRUE");
            let taken = count(db, format!("main.{quoted} WHERE ({key}) IN ({others})")).await?;
            obstacles.extend(errors::taken_keys(name, &key.replace('"', ""), taken));
        }
    }
    Ok(obstacles)
}

/// Fails unless both files have the same migrations and tables. Returns the tables that move.
async fn require_same_schema(
    source: &mut SqliteDatabase,
    target: &mut SqliteDatabase,
) -> Result<Vec<Table>, Failure> {
    let tables = tables_to_move(source).await?;
    let same_migrations =
        source.file.applied_migrations().await? == target.file.applied_migrations().await?;
    if !same_migrations || tables != tables_to_move(target).await? {
        return Err(errors::different_schemas());
    }
    Ok(tables)
}

/// Attaches a file as `other`. It is read-only, so that a transaction on this connection does not
/// lock out the writers of that file.
async fn attach(db: &mut SqliteConnection, path: &Path) -> Result<(), Failure> {
    let url = url::Url::from_file_path(path).map_err(|()| Failure::permanent("a relative path"))?;
    let sql = format!("ATTACH {} AS other", literal(&format!("{url}?mode=ro")));
    run(db, sql, "cannot attach").await
}

/// Replaces the tenant's rows in the target, verifies them, writes the target's witness record and
/// allows writes there, all in one transaction.
pub async fn copy(
    source: &mut SqliteDatabase,
    target: &mut SqliteDatabase,
    tenant: TenantId,
    update: &WitnessUpdate,
) -> Result<(), Failure> {
    let tables = require_same_schema(source, target).await?;
    attach(&mut target.file.db, &source.file.path).await?;

    let mut tx = target.file.db.begin_with("BEGIN IMMEDIATE").await.sql_context("cannot move")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot move").await?;
    // The application's triggers could change the copied rows or add more. SQLite cannot disable a
    // trigger, so they are dropped and then created again.
    let recreate_triggers = write_block::drop_triggers(&mut tx, "*").await?;

    deletion::delete_rows(&mut tx, &tables, tenant).await?;
    for Table { name, columns, .. } in &tables {
        let own = catalog::ownership(&mut source.file.db, name).await?.condition(tenant);
        let table = quote(name);
        let columns = columns.iter().map(|column| quote(column)).collect::<Vec<_>>().join(", ");
        // `OR ABORT` overrides a table's own `ON CONFLICT REPLACE`, which would silently overwrite
        // other tenants' rows.
        let insert = format!(
            "INSERT OR ABORT INTO main.{table} ({columns})
             SELECT {columns} FROM other.{table} WHERE {own}"
        );
        run(&mut tx, insert, &format!("the table {name}")).await?;
    }
    for table in &tables {
        verify(source, &mut tx, table, tenant).await?;
    }

    copy_autoincrement_counters(&mut tx).await?;
    run(&mut tx, recreate_triggers, "cannot restore the triggers").await?;
    write_witness_in_tx(&mut tx, target.pool_tenant, update, WriteAccess::Allow).await?;
    tx.commit().await.sql_context("cannot commit the moved rows")
}

/// Compares the tenant's rows in one table of the target with those of the source.
///
/// The source is read through its own connection, not through the attachment that the copy used. If
/// it is the tenant's own file, every row must have arrived, whatever its `tenant_id`.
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
    TableDigest::verify(&table.name, at_source.rows_of(tenant), &original, &copy)
}

/// The count and checksum of the table's rows that match `condition`.
async fn digest(
    db: &mut SqliteConnection,
    table: &Table,
    condition: &str,
) -> Result<TableDigest, Failure> {
    // SQLite's `quote()` keeps a number's type and all of its digits. But it cuts text off at the
    // first NUL, so text is read as hex.
    let exact_value = |column: &String| {
        let column = quote(column);
        format!("iif(typeof({column}) = 'text', hex({column}), '=' || quote({column}))")
    };
    let values = table.columns.iter().map(exact_value).collect::<Vec<_>>().join(", ");
    let sql = format!("SELECT {values} FROM main.{} WHERE {condition}", quote(&table.name));
    let context = format!("cannot verify the table {}", table.name);

    let mut stream = sqlx::query(AssertSqlSafe(sql)).fetch(db);
    let mut rows = 0;
    let mut sum = 0_u64;
    while let Some(row) = stream.try_next().await.sql_context(&context)? {
        let mut hasher = DefaultHasher::new();
        for index in 0..row.len() {
            row.try_get::<&str, _>(index).sql_context(&context)?.hash(&mut hasher);
        }
        sum = sum.wrapping_add(hasher.finish());
        rows += 1;
    }
    Ok(TableDigest { rows, checksum: sum.to_string() })
}

/// Advances each `AUTOINCREMENT` counter at the target past the values that the source has used.
async fn copy_autoincrement_counters(db: &mut SqliteConnection) -> Result<(), Failure> {
    if !catalog::has_table(db, "sqlite_sequence").await? {
        return Ok(());
    }
    let sql = "INSERT INTO main.sqlite_sequence SELECT name, 0 FROM other.sqlite_sequence
               WHERE name NOT IN (SELECT name FROM main.sqlite_sequence);
               UPDATE main.sqlite_sequence AS m SET seq = o.seq
               FROM other.sqlite_sequence o WHERE o.name = m.name AND o.seq > m.seq";
    run(db, sql.to_owned(), "cannot carry the counters over").await
}
