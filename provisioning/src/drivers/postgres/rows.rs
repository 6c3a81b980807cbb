//! Counts, replaces and deletes a tenant's rows in one instance.
//!
//! The deletes of all tables run as one statement, and so do the inserts. PostgreSQL checks foreign
//! keys at the end of a statement, so the order of the tables does not matter, even in a cycle.
//!
//! A function whose name starts with `visible_` expects the caller to have suspended any row-level
//! security that could hide rows (see `row_security`).

use std::collections::BTreeMap;

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::locks::{self, LockMode};
use super::names::DatabaseNames;
use super::{PostgresDatabase, count, row_security, run, write_block};
use crate::drivers::database::{RowOwnership, StoredTenantId, TableDigest, errors};
use crate::drivers::sql::{SqlContext, literal};

/// Counts the table's rows by `tenant_id`. If `tenant` is given, the result may leave out the rows
/// of other tenants.
pub async fn ownership(
    db: &mut PgConnection,
    table: &Relation,
    tenant: Option<TenantId>,
) -> Result<RowOwnership, Failure> {
    row_security::begin_unfiltered(db, table).await?;
    let ownership = visible_ownership(db, table, tenant).await?;
    row_security::end_unfiltered(db).await?;
    Ok(ownership)
}

/// Like [`ownership`], inside the caller's transaction.
pub async fn visible_ownership(
    db: &mut PgConnection,
    table: &Relation,
    tenant: Option<TenantId>,
) -> Result<RowOwnership, Failure> {
    // A `uuid` column stores an id in only one format, so it is safe to filter, and an index can be
    // used. A `text` column must be grouped in full.
    let condition = match tenant {
        Some(tenant) if table.has_uuid_tenant() => {
            format!("tenant_id IN ('{tenant}', '{}') OR tenant_id IS NULL", uuid::Uuid::nil())
        }
        _ => "TRUE".to_owned(),
    };
    let name = &table.name;
    let sql = format!(
        "SELECT tenant_id::text, count(*) FROM {name} WHERE {condition} GROUP BY tenant_id"
    );
    let query = sqlx::query_as::<_, (Option<String>, i64)>(AssertSqlSafe(sql));
    let groups = query.fetch_all(db).await.sql_context(&format!("cannot read the table {name}"))?;

    let mut ownership = RowOwnership::default();
    for (value, rows) in groups {
        match value {
            Some(text) => ownership.add(StoredTenantId::Text(text.clone()), literal(&text), rows),
            None => ownership.add(StoredTenantId::Null, "NULL".to_owned(), rows),
        }
    }
    Ok(ownership)
}

pub async fn has_any(db: &mut PgConnection, table: &Relation) -> Result<bool, Failure> {
    row_security::begin_unfiltered(db, table).await?;
    let rows = count(db, &format!("(SELECT FROM {} LIMIT 1) one", table.name)).await?;
    row_security::end_unfiltered(db).await?;
    Ok(rows > 0)
}

/// The count and checksum of the table's rows that match `condition`.
pub async fn digest(
    db: &mut PgConnection,
    table: &Relation,
    condition: &str,
) -> Result<TableDigest, Failure> {
    row_security::begin_unfiltered(db, table).await?;
    let digest = visible_digest(db, table, condition).await?;
    row_security::end_unfiltered(db).await?;
    Ok(digest)
}

/// Like [`digest`], inside the caller's transaction.
pub async fn visible_digest(
    db: &mut PgConnection,
    table: &Relation,
    condition: &str,
) -> Result<TableDigest, Failure> {
    let name = &table.name;
    let sql = format!(
        r#"SELECT count(*) AS rows,
                  coalesce(sum(hashtextextended(ROW({})::text COLLATE "C", 0)), 0)::text AS checksum
           FROM {name} WHERE {condition}"#,
        table.columns.join(", ")
    );
    let digest = sqlx::query_as(AssertSqlSafe(sql)).fetch_one(db).await;
    digest.sql_context(&format!("cannot verify the table {name}"))
}

/// Runs `deletes` and then `inserts` in the caller's transaction.
///
/// The application's triggers are disabled meanwhile, because they could change the rows or add
/// more. The write block's triggers stay enabled, because they let the driver's writes through.
pub async fn replace(
    db: &mut PgConnection,
    relations: &[Relation],
    deletes: &[String],
    inserts: &[String],
) -> Result<(), Failure> {
    let mut tables = Vec::new();
    let mut disable = String::new();
    let mut enable = String::new();
    for table in relations.iter().filter(|relation| relation.is_table()) {
        let firing = if inserts.is_empty() { &table.delete_triggers } else { &table.triggers };
        let own_triggers = [write_block::TRIGGER, write_block::ROW_TRIGGER];
        for trigger in firing.iter().filter(|trigger| !own_triggers.contains(&trigger.as_str())) {
            let name = &table.name;
            let always = if table.always_triggers.contains(trigger) { "ALWAYS" } else { "" };
            tables.push(name.as_str());
            disable += &format!("ALTER TABLE ONLY {name} DISABLE TRIGGER {trigger};");
            enable += &format!("ALTER TABLE ONLY {name} ENABLE {always} TRIGGER {trigger};");
        }
    }
    tables.dedup();

    locks::lock_tables(db, &tables, "SHARE ROW EXCLUSIVE", "have triggers").await?;
    let sql = format!(
        "SET LOCAL lock_timeout = '10s'; SET CONSTRAINTS ALL IMMEDIATE; {disable} {} {} {enable}",
        as_one_statement(deletes),
        as_one_statement(inserts),
    );
    run(db, sql, "cannot write the tenant's rows").await
}

/// Combines the statements into one, as data-modifying common table expressions.
fn as_one_statement(statements: &[String]) -> String {
    if statements.is_empty() {
        return String::new();
    }
    let parts: Vec<_> = statements
        .iter()
        .enumerate()
        .map(|(index, sql)| format!("tenantry_part_{index} AS ({sql})"))
        .collect();
    format!("WITH {} SELECT;", parts.join(", "))
}

/// Builds the statements that delete the tenant's rows from `tables`. Fails if those statements
/// would cascade to another tenant's rows.
///
/// The caller must have suspended the tables' row-level security.
pub async fn delete_statements(
    db: &mut PgConnection,
    tables: &[&Relation],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    // For each table's oid: its name, and the condition that selects the tenant's rows.
    let mut tenant_rows = BTreeMap::new();
    for table in tables {
        let ownership = visible_ownership(db, table, Some(tenant)).await?;
        tenant_rows.insert(table.oid, (&table.name, ownership.condition(tenant)));
    }

    for key in catalog::foreign_keys(db).await?.iter().filter(|key| key.cascades) {
        let Some((child, own_children)) = tenant_rows.get(&key.child) else { continue };
        let Some((parent, own_parents)) = tenant_rows.get(&key.parent) else { continue };
        let referring = format!(
            "{child} WHERE tenant_id IS NOT NULL AND NOT ({own_children})
             AND ({}) IN (SELECT {} FROM {parent} WHERE {own_parents})",
            key.child_columns, key.parent_columns
        );
        errors::require_no_cascade(child, parent, count(db, &referring).await?)?;
    }

    let statements = tenant_rows
        .values()
        .map(|(table, condition)| format!("DELETE FROM {table} WHERE {condition}"));
    Ok(statements.collect())
}

/// Describes the rows that belong to no tenant, but refer to this tenant's rows. A move would leave
/// them behind.
pub async fn ownerless_children(
    db: &mut PgConnection,
    tables: &[Relation],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let table_of = |oid| tables.iter().find(|table| table.oid == oid && table.is_tenant_table());
    let keys = catalog::foreign_keys(db).await?;
    let mut obstacles = Vec::new();

    for child in tables.iter().filter(|table| table.is_tenant_table()) {
        let own_keys: Vec<_> = keys.iter().filter(|key| key.child == child.oid).collect();
        if own_keys.is_empty() {
            continue;
        }
        let child_ownership = ownership(db, child, Some(tenant)).await?;
        let Some(ownerless) = child_ownership.ownerless_condition() else { continue };

        for key in own_keys {
            let Some(parent) = table_of(key.parent) else { continue };
            run(db, "BEGIN", &child.name).await?;
            row_security::suspend(db, &[child, parent]).await?;
            let own_parents = visible_ownership(db, parent, Some(tenant)).await?.condition(tenant);
            let referring = format!(
                "{} WHERE {ownerless} AND ({}) IN (SELECT {} FROM {} WHERE {own_parents})",
                child.name, key.child_columns, key.parent_columns, parent.name
            );
            let referring = count(db, &referring).await?;
            row_security::end_unfiltered(db).await?;
            obstacles.extend(errors::ownerless_children(&child.name, &parent.name, referring));
        }
    }
    Ok(obstacles)
}

/// Deletes the tenant's rows from a pool in one transaction, and checks that none is left.
pub async fn delete(
    db: &mut PgConnection,
    pool: &DatabaseNames,
    tenant: TenantId,
) -> Result<(), Failure> {
    locks::lock_schema(db, pool, LockMode::Shared).await?;
    let relations = catalog::relations(db, pool).await?;
    let tables: Vec<_> = relations.iter().filter(|table| table.is_tenant_table()).collect();

    run(db, "BEGIN", "cannot delete").await?;
    row_security::suspend(db, &tables).await?;
    let deletes = delete_statements(db, &tables, tenant).await?;
    replace(db, &relations, &deletes, &[]).await?;

    // A rule can turn a `DELETE` into nothing, without an error.
    for table in &tables {
        let left = visible_ownership(db, table, Some(tenant)).await?.rows_of(tenant);
        if left > 0 {
            return Err(errors::undeleted_rows(&table.name, left));
        }
    }

    // A materialized view keeps its own copy of the deleted rows.
    for view in catalog::populated_materialized_views(db).await? {
        let context = format!("cannot clear the tenant's rows from the materialized view {view}");
        run(db, format!("REFRESH MATERIALIZED VIEW {view}"), &context).await?;
    }
    row_security::restore(db, &tables).await?;
    run(db, "COMMIT", "cannot delete the tenant's rows").await
}

/// The reasons why deleting a tenant's rows from the pool might miss some of them.
pub async fn erasure_obstacles(pool: &mut PostgresDatabase) -> Result<Vec<String>, Failure> {
    let mut obstacles = catalog::unmanaged_table_obstacles(&mut pool.db, &pool.names).await?;
    for table in catalog::relations(&mut pool.db, &pool.names).await? {
        let name = &table.name;
        if let Some(unprotected) = table.unprotected(pool.shared_tables()) {
            if !table.is_deleted_with_parent && has_any(&mut pool.db, &table).await? {
                obstacles.push(unprotected.describe());
            }
        } else if table.is_tenant_table() && !table.has_uuid_tenant() {
            obstacles
                .extend(ownership(&mut pool.db, &table, None).await?.unreadable_ids_obstacle(name));
        }
    }
    Ok(obstacles)
}
