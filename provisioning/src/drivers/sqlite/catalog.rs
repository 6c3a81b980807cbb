//! The application's tables in a file, and whose their rows are.

use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, SqliteConnection};

use crate::drivers::database::{Ownership, StoredId, Unprotected};
use crate::drivers::sql::{Doing, quote};

#[derive(PartialEq, sqlx::FromRow)]
pub struct Table {
    pub name: String,
    pub is_virtual: bool,
    pub has_tenant: bool,
    /// Whether it has a foreign key to a table with a `tenant_id`.
    pub refers_to_tenants: bool,
    /// Whether each of its rows is deleted along with a row of a table that has a `tenant_id`.
    pub follows_parent: bool,
    /// Without those that are generated.
    #[sqlx(json)]
    pub columns: Vec<String>,
}

impl Table {
    /// Whether it holds no tenant's data, and so stays where it is in a move.
    pub fn is_shared(&self, shared_tables: &[String]) -> bool {
        let holds_tenants_rows = self.has_tenant || self.refers_to_tenants;
        !holds_tenants_rows && shared_tables.contains(&self.name)
    }

    pub fn unprotected(&self, shared_tables: &[String]) -> Option<Unprotected> {
        if self.has_tenant || self.is_shared(shared_tables) {
            return None;
        }
        Some(Unprotected { table: self.name.clone(), refers_to_tenants: self.refers_to_tenants })
    }
}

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
    sqlx::query_as(sql).fetch_all(db).await.doing("cannot list the tables")
}

/// The tables that have a `tenant_id`.
pub async fn tenant_tables(db: &mut SqliteConnection) -> Result<Vec<Table>, Failure> {
    let mut tables = tables(db).await?;
    tables.retain(|table| table.has_tenant);
    Ok(tables)
}

pub async fn unprotected(
    db: &mut SqliteConnection,
    shared_tables: &[String],
) -> Result<Vec<Unprotected>, Failure> {
    Ok(tables(db).await?.iter().filter_map(|table| table.unprotected(shared_tables)).collect())
}

pub async fn has_table(db: &mut SqliteConnection, name: &str) -> Result<bool, Failure> {
    let sql = "SELECT EXISTS (SELECT 1 FROM main.sqlite_schema WHERE name = $1)";
    sqlx::query_scalar(sql).bind(name).fetch_one(db).await.doing("cannot list the tables")
}

pub async fn has_any_row(db: &mut SqliteConnection, table: &str) -> Result<bool, Failure> {
    Ok(super::count(db, format!("(SELECT 1 FROM main.{} LIMIT 1)", quote(table))).await? > 0)
}

pub async fn ownership(db: &mut SqliteConnection, table: &str) -> Result<Ownership, Failure> {
    let sql = format!(
        "SELECT typeof(tenant_id), CAST(tenant_id AS BLOB), quote(tenant_id), count(*)
         FROM main.{} GROUP BY tenant_id",
        quote(table)
    );
    let query = sqlx::query_as::<_, (String, Option<Vec<u8>>, String, i64)>(AssertSqlSafe(sql));
    let groups = query.fetch_all(db).await.doing(&format!("cannot read the table {table}"))?;
    let mut ownership = Ownership::default();
    for (kind, bytes, literal, rows) in groups {
        let value = match bytes {
            None => StoredId::Null,
            Some(bytes) if kind == "blob" => StoredId::Bytes(bytes),
            Some(bytes) => StoredId::Text(String::from_utf8_lossy(&bytes).into_owned()),
        };
        ownership.add(value, literal, rows);
    }
    Ok(ownership)
}

/// The quoted columns of each plain unique key of the table.
pub async fn unique_keys(db: &mut SqliteConnection, table: &str) -> Result<Vec<String>, Failure> {
    let sql = r#"SELECT group_concat('"' || replace(name, '"', '""') || '"', ', ') FROM (
                     SELECT '' AS key, name FROM pragma_table_info($1, 'main') WHERE pk > 0
                     UNION ALL
                     SELECT i.name, c.name
                     FROM pragma_index_list($1, 'main') i JOIN pragma_index_info(i.name, 'main') c
                     WHERE i."unique" AND NOT i.partial AND i.origin <> 'pk')
                 GROUP BY key HAVING count(name) = count(*)"#;
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.doing("cannot list the keys")
}

#[derive(sqlx::FromRow)]
pub struct ForeignKey {
    pub child_columns: String,
    pub parent: String,
    pub parent_columns: String,
    /// Whether its rows are deleted or changed along with the rows that they refer to.
    pub cascades: bool,
}

/// Those of one child table. A key that names no columns refers to its parent's primary key.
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
    sqlx::query_as(sql).bind(child).fetch_all(db).await.doing("cannot list the foreign keys")
}

/// The columns of `table` that a migration fills alike in every file: all but times and random
/// values. SQLite has no type for times, so a name like `created_at` counts as one too.
pub async fn repeatable_columns(
    db: &mut SqliteConnection,
    table: &str,
) -> Result<Vec<String>, Failure> {
    let sql = "SELECT name FROM pragma_table_info($1, 'main')
               WHERE type NOT LIKE '%date%' AND type NOT LIKE '%time%' AND name NOT GLOB '*_at'
                 AND NOT EXISTS (
                     SELECT 1 FROM (VALUES ('current_'), ('now'), ('unixepoch'), ('random'))
                     WHERE instr(lower(dflt_value), column1))";
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.doing("cannot list the columns")
}
