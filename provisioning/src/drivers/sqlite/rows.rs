//! A tenant's rows in SQLite files: fencing, copying and deleting them.

use std::path::Path;

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, Connection, SqliteConnection};
use tenants::Placement;

use super::file::File;
use super::run;
use crate::ResourceConfig;
use crate::drivers::Instance;
use crate::drivers::sql::{self, Doing, MOVED, literal, quote};

#[derive(PartialEq, sqlx::FromRow)]
struct Table {
    name: String,
    is_virtual: bool,
    has_tenant: bool,
    /// Whether it has a foreign key to a table with a `tenant_id`.
    refers_to_tenants: bool,
    /// Quoted, without those that are generated.
    columns: String,
}

async fn tables(db: &mut SqliteConnection) -> Result<Vec<Table>, Failure> {
    let sql = r#"SELECT t.name, t.type = 'virtual' AS is_virtual,
                        max(lower(c.name) = 'tenant_id') AS has_tenant,
                        EXISTS (SELECT 1 FROM pragma_foreign_key_list(t.name, 'main') k
                                JOIN pragma_table_info(k."table", 'main') r
                                WHERE lower(r.name) = 'tenant_id') AS refers_to_tenants,
                        group_concat('"' || replace(c.name, '"', '""') || '"', ', ') AS columns
                 FROM pragma_table_list t JOIN pragma_table_info(t.name, 'main') c
                 WHERE t.schema = 'main' AND t.type IN ('table', 'virtual')
                   AND t.name NOT GLOB 'sqlite_*' AND t.name NOT GLOB 'tenantry_*'
                 GROUP BY t.name ORDER BY t.name"#;
    sqlx::query_as(sql).fetch_all(db).await.doing("cannot list the tables")
}

/// The ways that an application may store a tenant's id: as text in either case, or as 16 bytes.
fn spellings(tenant: TenantId) -> String {
    format!("'{tenant}', upper('{tenant}'), x'{}'", tenant.0.simple())
}

fn owned_by(tenant: TenantId) -> String {
    format!("tenant_id IN ({})", spellings(tenant))
}

async fn count(db: &mut SqliteConnection, from: String) -> Result<i64, Failure> {
    let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
    sqlx::query_scalar(sql).fetch_one(db).await.doing("cannot count rows")
}

/// Refuses or allows writes: those of one tenant in a pool, or all in a file of its own.
pub async fn set_fence(file: &mut File, sharer: Option<TenantId>, up: bool) -> Result<(), Failure> {
    if count(&mut file.db, "sqlite_schema".to_owned()).await? == 0 {
        return Ok(());
    }
    let mut tx = file.db.begin_with("BEGIN IMMEDIATE").await.doing("cannot fence")?;
    write_fence(&mut tx, sharer, up).await?;
    tx.commit().await.doing("cannot fence")
}

async fn write_fence(
    db: &mut SqliteConnection,
    sharer: Option<TenantId>,
    up: bool,
) -> Result<(), Failure> {
    let keys = sharer.map_or("'*'".to_owned(), spellings);
    let sql = match up {
        true => {
            format!("INSERT OR IGNORE INTO tenantry_fences VALUES ({})", keys.replace(", ", "), ("))
        }
        false => format!("DELETE FROM main.tenantry_fences WHERE tenant IN ({keys})"),
    };
    run(db, sql, "cannot fence").await?;
    create_fence_triggers(db).await
}

/// Only a file with a fence pays for the triggers.
pub async fn create_fence_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    if count(db, "main.tenantry_fences".to_owned()).await? == 0 {
        return drop_fence_triggers(db).await;
    }
    for table in tables(db).await?.iter().filter(|table| !table.is_virtual) {
        for (event, row) in [("INSERT", "NEW"), ("UPDATE", "OLD"), ("DELETE", "OLD")] {
            let tenant =
                if table.has_tenant { format!(", {row}.tenant_id") } else { String::new() };
            let sql = format!(
                "CREATE TRIGGER IF NOT EXISTS main.{} BEFORE {event} ON {}
                 WHEN EXISTS (SELECT 1 FROM tenantry_fences WHERE tenant IN ('*'{tenant}))
                 BEGIN SELECT RAISE(ABORT, {}); END",
                quote(&format!("tenantry_fence_{event}_{}", table.name)),
                quote(&table.name),
                literal(MOVED),
            );
            run(db, sql, "cannot fence").await?;
        }
    }
    Ok(())
}

pub async fn drop_fence_triggers(db: &mut SqliteConnection) -> Result<(), Failure> {
    drop_triggers(db, "tenantry_fence_*").await.map(drop)
}

/// Gives the SQL that makes them again.
async fn drop_triggers(db: &mut SqliteConnection, pattern: &str) -> Result<String, Failure> {
    let sql = "SELECT name, sql FROM main.sqlite_schema WHERE type = 'trigger' AND name GLOB $1";
    let triggers =
        sqlx::query_as::<_, (String, String)>(sql).bind(pattern).fetch_all(&mut *db).await;
    let mut again = String::new();
    for (name, sql) in triggers.doing("cannot list the triggers")? {
        run(db, format!("DROP TRIGGER main.{}", quote(&name)), &name).await?;
        again += &format!("{sql};\n");
    }
    Ok(again)
}

/// Deletes the tenant's rows from a pool. The application's triggers run, since they may keep a
/// full-text index in step; a second pass takes what they added.
pub async fn delete(file: &mut File, tenant: TenantId) -> Result<(), Failure> {
    let mut tx = file.db.begin_with("BEGIN IMMEDIATE").await.doing("cannot delete")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot delete").await?;
    drop_fence_triggers(&mut tx).await?;
    let tables = tables(&mut tx).await?;
    for table in tables.iter().chain(&tables).filter(|table| table.has_tenant) {
        let sql = format!("DELETE FROM {} WHERE {}", quote(&table.name), owned_by(tenant));
        run(&mut tx, sql, &table.name).await?;
    }
    create_fence_triggers(&mut tx).await?;
    tx.commit().await.doing("cannot delete the tenant's rows")
}

pub async fn has_any(file: &mut File, tenant: TenantId) -> Result<bool, Failure> {
    for table in tables(&mut file.db).await?.iter().filter(|table| table.has_tenant) {
        if count(&mut file.db, format!("{} WHERE {}", quote(&table.name), owned_by(tenant))).await?
            > 0
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Read-only, so that a transaction here does not lock the other file's writers out.
async fn attach(db: &mut SqliteConnection, path: &Path) -> Result<(), Failure> {
    let url = url::Url::from_file_path(path).map_err(|()| Failure::permanent("a relative path"))?;
    run(db, format!("ATTACH {} AS other", literal(&format!("{url}?mode=ro"))), "cannot attach")
        .await
}

async fn to_move(
    db: &mut SqliteConnection,
    config: &ResourceConfig,
) -> Result<Vec<Table>, Failure> {
    let mut tables = tables(db).await?;
    let is_tenants =
        |table: &Table| !table.is_virtual && (table.has_tenant || table.refers_to_tenants);
    tables.retain(|table| is_tenants(table) || !config.shared_tables.contains(&table.name));
    Ok(tables)
}

pub async fn obstacles(
    file: &mut File,
    from: &Instance,
    to: Placement,
    pool: Option<&Path>,
    config: &ResourceConfig,
) -> Result<Vec<String>, Failure> {
    let (db, mut found) = (&mut file.db, Vec::new());
    let Some(tenant) = from.tenant_id else { return Ok(found) };
    if let Some(pool) = pool {
        attach(db, pool).await?;
    }
    for Table { name, is_virtual, has_tenant, refers_to_tenants, .. } in to_move(db, config).await?
    {
        if is_virtual {
            found.push(format!("the table {name} is virtual, and its writes cannot be fenced"));
        } else if !has_tenant {
            found.push(sql::no_tenant_column(&name, refers_to_tenants));
        } else if to == Placement::Pool {
            let foreign = format!("{} WHERE ({}) IS NOT TRUE", quote(&name), owned_by(tenant));
            let foreign = count(db, foreign).await?;
            found.extend((foreign > 0).then(|| sql::foreign_rows(&name, foreign)));
            if pool.is_some() {
                found.extend(taken_keys(db, &name, tenant).await?);
            }
        }
    }
    Ok(found)
}

async fn taken_keys(
    db: &mut SqliteConnection,
    table: &str,
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let keys = r#"SELECT group_concat('"' || replace(name, '"', '""') || '"', ', ') FROM (
                      SELECT '' AS key, name FROM pragma_table_info($1, 'main') WHERE pk > 0
                      UNION ALL
                      SELECT i.name, c.name
                      FROM pragma_index_list($1, 'main') i JOIN pragma_index_info(i.name, 'main') c
                      WHERE i."unique" AND NOT i.partial AND i.origin <> 'pk')
                  GROUP BY key HAVING count(name) = count(*)"#;
    let keys = sqlx::query_scalar::<_, String>(keys).bind(table).fetch_all(&mut *db).await;
    let (quoted, own, mut found) = (quote(table), owned_by(tenant), Vec::new());
    for key in keys.doing("cannot list the keys")? {
        let others = format!("SELECT {key} FROM other.{quoted} WHERE ({own}) IS NOT TRUE");
        let taken = count(db, format!("main.{quoted} WHERE ({key}) IN ({others})")).await?;
        found.extend((taken > 0).then(|| sql::taken_keys(table, &key.replace('"', ""), taken)));
    }
    Ok(found)
}

/// Replaces the tenant's rows in `new` with those in `old`, in one transaction, without triggers.
pub async fn copy(
    old: &mut File,
    new: &mut File,
    from: &Instance,
    to: &Instance,
    config: &ResourceConfig,
) -> Result<(), Failure> {
    let tables = to_move(&mut old.db, config).await?;
    if old.applied().await? != new.applied().await?
        || tables != to_move(&mut new.db, config).await?
    {
        return Err(sql::different_schemas());
    }
    let own =
        from.tenant_id.map(owned_by).ok_or_else(|| Failure::permanent("no tenant to move"))?;
    attach(&mut new.db, &old.path).await?;
    let mut tx = new.db.begin_with("BEGIN IMMEDIATE").await.doing("cannot move")?;
    run(&mut tx, "PRAGMA defer_foreign_keys = ON".to_owned(), "cannot move").await?;
    let triggers = drop_triggers(&mut tx, "*").await?;
    for Table { name, .. } in &tables {
        run(&mut tx, format!("DELETE FROM main.{} WHERE {own}", quote(name)), name).await?;
    }
    for Table { name, columns, .. } in &tables {
        let [target, source] = ["main", "other"].map(|schema| format!("{schema}.{}", quote(name)));
        // OR ABORT overrides a table's own ON CONFLICT REPLACE, which would take others' rows.
        let insert =
            format!("INSERT OR ABORT INTO {target} ({columns}) SELECT {columns} FROM {source}");
        run(&mut tx, format!("{insert} WHERE {own}"), &format!("the table {name}")).await?;
        let read = count(&mut tx, format!("{source} WHERE {own}")).await?;
        sql::verify_count(name, read, count(&mut tx, format!("{target} WHERE {own}")).await?)?;
    }
    if count(&mut tx, "main.sqlite_schema WHERE name = 'sqlite_sequence'".to_owned()).await? > 0 {
        let counters = "INSERT INTO main.sqlite_sequence SELECT name, 0 FROM other.sqlite_sequence
                        WHERE name NOT IN (SELECT name FROM main.sqlite_sequence);
                        UPDATE main.sqlite_sequence AS m SET seq = o.seq
                        FROM other.sqlite_sequence o WHERE o.name = m.name AND o.seq > m.seq";
        run(&mut tx, counters.to_owned(), "cannot carry the counters over").await?;
    }
    run(&mut tx, triggers, "cannot restore the triggers").await?;
    write_fence(&mut tx, to.sharer(), false).await?;
    tx.commit().await.doing("cannot commit the moved rows")
}
