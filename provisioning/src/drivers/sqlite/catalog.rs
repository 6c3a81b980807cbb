//! Lists the application's tables and keys in an SQLite file, and counts their rows by tenant.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, SqliteConnection};

use crate::drivers::database::{RowOwnership, StoredTenantId, UnprotectedTable};
use crate::drivers::sql::{SqlContext, quote};

/// A table that the application's migrations have created.
#[derive(PartialEq, sqlx::FromRow)]
pub struct Table {
    pub name: String,
    pub is_virtual: bool,
    /// Whether it has a `tenant_id` column.
    pub has_tenant: bool,
    /// Whether it has a foreign key to a table with a `tenant_id`.
    pub refers_to_tenants: bool,
    /// Whether `ON DELETE CASCADE` ties each of its rows to a table that has a `tenant_id`.
    #[sqlx(rename = "follows_parent")]
    pub is_deleted_with_parent: bool,
    /// The columns, except generated ones.
    #[sqlx(json)]
    pub columns: Vec<String>,
}

impl Table {
    /// Whether it is listed in `shared_tables`, and really holds no tenant's data. Such a table is
    /// not copied in a move.
    pub fn is_shared(&self, shared_tables: &[String]) -> bool {
        let holds_tenants_rows = self.has_tenant || self.refers_to_tenants;
        !holds_tenants_rows && shared_tables.contains(&self.name)
    }

    /// Returns the table as unprotected if it has no `tenant_id`, and is not a shared table.
    pub fn unprotected(&self, shared_tables: &[String]) -> Option<UnprotectedTable> {
        if self.has_tenant || self.is_shared(shared_tables) {
            return None;
        }
        Some(UnprotectedTable {
            name: self.name.clone(),
            refers_to_tenants: self.refers_to_tenants,
        })
    }
}

/// The file's tables, except SQLite's and Tenantry's own.
pub async fn tables(db: &mut SqliteConnection) -> Result<Vec<Table>, Failure> {
    let sql = r#"SELECT t.name, t.type = 'virtual' AS is_virtual,
                        max(lower(c.name) = 'tenant_id') AS has_tenant,
                        EXISTS (SELECT 1 FROM pragma_foreign_key_list(t.name, 'main') k
                                JOIN pragma_table_info(k."table", 'main') r
                                WHERE lower(r.name) = 'tenant_id') AS refers_to_tenants,
                        EXISTS (SELECT 1 FROM pragma_foreign_key_list(t.name, 'main') k
                                JOIN pragma_table_info(k."table", 'main') r
                                JOIN pragma_table_info(t.name, 'main') own ON own.name = k."from"
                                WHERE lower(r.name) = 'tenant_id' AND k.on_delete = 'CASCADE'
                                GROUP BY k.id HAVING min(own."notnull")) AS follows_parent,
                        json_group_array(c.name) AS columns
                 FROM pragma_table_list t JOIN pragma_table_info(t.name, 'main') c
                 WHERE t.schema = 'main' AND t.type IN ('table', 'virtual')
                   AND t.name NOT GLOB 'sqlite_*' AND t.name NOT GLOB 'tenantry_*'
                 GROUP BY t.name ORDER BY t.name"#;
    sqlx::query_as(sql).fetch_all(db).await.sql_context("cannot list the tables")
}

/// The tables that have a `tenant_id`.
pub async fn tenant_tables(db: &mut SqliteConnection) -> Result<Vec<Table>, Failure> {
    let mut tables = tables(db).await?;
    tables.retain(|table| table.has_tenant);
    Ok(tables)
}

/// The tables that have no `tenant_id`, and are not shared tables.
pub async fn unprotected(
    db: &mut SqliteConnection,
    shared_tables: &[String],
) -> Result<Vec<UnprotectedTable>, Failure> {
    Ok(tables(db).await?.iter().filter_map(|table| table.unprotected(shared_tables)).collect())
}

pub async fn has_table(db: &mut SqliteConnection, name: &str) -> Result<bool, Failure> {
    let sql = "SELECT EXISTS (SELECT 1 FROM main.sqlite_schema WHERE name = $1)";
    sqlx::query_scalar(sql).bind(name).fetch_one(db).await.sql_context("cannot list the tables")
}

pub async fn has_any_row(db: &mut SqliteConnection, table: &str) -> Result<bool, Failure> {
    let first_row = format!("(SELECT 1 FROM main.{} LIMIT 1)", quote(table));
    Ok(super::count(db, first_row).await? > 0)
}

/// Counts the table's rows by their stored `tenant_id`.
pub async fn ownership(db: &mut SqliteConnection, table: &str) -> Result<RowOwnership, Failure> {
    let sql = format!(
        "SELECT typeof(tenant_id), CAST(tenant_id AS BLOB), quote(tenant_id), count(*)
         FROM main.{} GROUP BY tenant_id",
        quote(table)
    );
    let query = sqlx::query_as::<_, (String, Option<Vec<u8>>, String, i64)>(AssertSqlSafe(sql));
    let groups =
        query.fetch_all(db).await.sql_context(&format!("cannot read the table {table}"))?;

    let mut ownership = RowOwnership::default();
    for (kind, bytes, literal, rows) in groups {
        let value = match bytes {
            None => StoredTenantId::Null,
            Some(bytes) if kind == "blob" => StoredTenantId::Bytes(bytes),
            Some(bytes) => StoredTenantId::Text(String::from_utf8_lossy(&bytes).into_owned()),
        };
        ownership.add(value, literal, rows);
    }
    Ok(ownership)
}

/// The table's unique keys, each as a list of quoted columns. Partial indexes and indexes on
/// expressions are left out.
pub async fn unique_keys(db: &mut SqliteConnection, table: &str) -> Result<Vec<String>, Failure> {
    let sql = r#"SELECT group_concat('"' || replace(name, '"', '""') || '"', ', ') FROM (
                     SELECT '' AS key, name FROM pragma_table_info($1, 'main') WHERE pk > 0
                     UNION ALL
                     SELECT i.name, c.name
                     FROM pragma_index_list($1, 'main') i JOIN pragma_index_info(i.name, 'main') c
                     WHERE i."unique" AND NOT i.partial AND i.origin <> 'pk')
                 GROUP BY key HAVING count(name) = count(*)"#;
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.sql_context("cannot list the keys")
}

#[derive(sqlx::FromRow)]
pub struct ForeignKey {
    pub child_columns: String,
    pub parent: String,
    pub parent_columns: String,
    /// Whether deleting a parent row deletes or changes the child rows.
    pub cascades: bool,
}

/// The foreign keys of the table `child`. A key that names no parent columns refers to the parent's
/// primary key.
pub async fn foreign_keys(
    db: &mut SqliteConnection,
    child: &str,
) -> Result<Vec<ForeignKey>, Failure> {
    let sql = r#"SELECT k."table" AS parent,
                        group_concat('"' || replace(k."from", '"', '""') || '"', ', ')
                            AS child_columns,
                        group_concat('"' || replace(p.name, '"', '""') || '"', ', ')
                            AS parent_columns,
                        k.on_delete IN ('CASCADE', 'SET NULL', 'SET DEFAULT') AS cascades
                 FROM pragma_foreign_key_list($1, 'main') k
                 JOIN pragma_table_info(k."table", 'main') p
                   ON iif(k."to" IS NULL, p.pk = k.seq + 1, lower(p.name) = lower(k."to"))
                 GROUP BY k.id"#;
    sqlx::query_as(sql).bind(child).fetch_all(db).await.sql_context("cannot list the foreign keys")
}

/// The columns of `table` that get the same values wherever a migration inserts the same rows.
///
/// That excludes dates and times, and columns whose default is random or is the current time.
/// SQLite has no type for times, so a column whose name ends in `_at` also counts as a time.
pub async fn deterministic_columns(
    db: &mut SqliteConnection,
    table: &str,
) -> Result<Vec<String>, Failure> {
    let sql = "SELECT name FROM pragma_table_info($1, 'main')
               WHERE type NOT LIKE '%date%' AND type NOT LIKE '%time%' AND name NOT GLOB '*_at'
                 AND NOT EXISTS (
                     SELECT 1 FROM (VALUES ('current_'), ('now'), ('unixepoch'), ('random'))
                     WHERE instr(lower(dflt_value), column1))";
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.sql_context("cannot list the columns")
}
