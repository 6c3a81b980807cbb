//! A tenant's rows in one place: counting them, replacing them and deleting them.
//!
//! All tables change in one statement. Foreign keys are checked at its end, so neither the order of
//! the tables nor a cycle among them matters.

use std::collections::BTreeMap;

use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::{AssertSqlSafe, PgConnection};

use super::catalog::{self, Relation};
use super::place::Place;
use super::{PostgresDatabase, count, run, schema, unfiltered, write_block};
use crate::drivers::database::{Digest, Ownership, StoredId};
use crate::drivers::sql::{self, Doing, literal};

/// Whose the table's rows are. Given a tenant, it may leave out the rows of other tenants.
pub async fn ownership(
    db: &mut PgConnection,
    table: &Relation,
    of: Option<TenantId>,
) -> Result<Ownership, Failure> {
    unfiltered::begin(db, table).await?;
    let ownership = visible_ownership(db, table, of).await?;
    unfiltered::end(db).await?;
    Ok(ownership)
}

/// [`ownership`] for a caller that has made every row visible.
pub async fn visible_ownership(
    db: &mut PgConnection,
    table: &Relation,
    of: Option<TenantId>,
) -> Result<Ownership, Failure> {
    // A uuid has one spelling, so an index finds all of a tenant's rows.
    let condition = match of {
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
    let groups = query.fetch_all(db).await.doing(&format!("cannot read the table {name}"))?;
    let mut ownership = Ownership::default();
    for (value, rows) in groups {
        match value {
            Some(text) => ownership.add(StoredId::Text(text.clone()), literal(&text), rows),
            None => ownership.add(StoredId::Null, "NULL".to_owned(), rows),
        }
    }
    Ok(ownership)
}

pub async fn has_any(db: &mut PgConnection, table: &Relation) -> Result<bool, Failure> {
    unfiltered::begin(db, table).await?;
    let rows = count(db, &format!("(SELECT FROM {} LIMIT 1) one", table.name)).await?;
    unfiltered::end(db).await?;
    Ok(rows > 0)
}

pub async fn digest(
    db: &mut PgConnection,
    table: &Relation,
    condition: &str,
) -> Result<Digest, Failure> {
    unfiltered::begin(db, table).await?;
    let digest = visible_digest(db, table, condition).await?;
    unfiltered::end(db).await?;
    Ok(digest)
}

/// [`digest`] for a caller that has made every row visible.
pub async fn visible_digest(
    db: &mut PgConnection,
    table: &Relation,
    condition: &str,
) -> Result<Digest, Failure> {
    let name = &table.name;
    let sql = format!(
        r#"SELECT count(*) AS rows,
                  coalesce(sum(hashtextextended(ROW({})::text COLLATE "C", 0)), 0)::text AS checksum
           FROM {name} WHERE {condition}"#,
        table.columns.join(", ")
    );
    let digest = sqlx::query_as(AssertSqlSafe(sql)).fetch_one(db).await;
    digest.doing(&format!("cannot verify the table {name}"))
}

/// Runs `deletes` and then `inserts` in the caller's transaction. The application's triggers are
/// off, since they would alter the rows or add more.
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
        let ours = [write_block::TRIGGER, write_block::ROW_TRIGGER];
        for trigger in firing.iter().filter(|trigger| !ours.contains(&trigger.as_str())) {
            let name = &table.name;
            let always = if table.always_triggers.contains(trigger) { "ALWAYS" } else { "" };
            tables.push(name.as_str());
            disable += &format!("ALTER TABLE ONLY {name} DISABLE TRIGGER {trigger};");
            enable += &format!("ALTER TABLE ONLY {name} ENABLE {always} TRIGGER {trigger};");
        }
    }
    tables.dedup();
    unfiltered::lock(db, &tables, "SHARE ROW EXCLUSIVE", "have triggers").await?;
    let sql = format!(
        "SET LOCAL lock_timeout = '10s'; SET CONSTRAINTS ALL IMMEDIATE; {disable} {} {} {enable}",
        as_one_statement(deletes),
        as_one_statement(inserts),
    );
    run(db, sql, "cannot write the tenant's rows").await
}

fn as_one_statement(statements: &[String]) -> String {
    if statements.is_empty() {
        return String::new();
    }
    let parts = statements.iter().enumerate();
    let parts: Vec<_> = parts.map(|(i, sql)| format!("tenantry_part_{i} AS ({sql})")).collect();
    format!("WITH {} SELECT;", parts.join(", "))
}

/// The statements that delete the tenant's rows from tables whose rows are all visible. Fails if
/// they would cascade to another tenant's rows.
pub async fn deletions(
    db: &mut PgConnection,
    tables: &[&Relation],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let mut own = BTreeMap::new();
    for table in tables {
        let ownership = visible_ownership(db, table, Some(tenant)).await?;
        own.insert(table.oid, (&table.name, ownership.condition(tenant)));
    }
    for key in catalog::foreign_keys(db).await?.iter().filter(|key| key.cascades) {
        let (Some(child), Some(parent)) = (own.get(&key.child), own.get(&key.parent)) else {
            continue;
        };
        let (table, own_children) = child;
        let (parent, own_parents) = parent;
        let referring = format!(
            "{table} WHERE tenant_id IS NOT NULL AND NOT ({own_children})
             AND ({}) IN (SELECT {} FROM {parent} WHERE {own_parents})",
            key.child_columns, key.parent_columns
        );
        sql::refuse_cascade(table, parent, count(db, &referring).await?)?;
    }
    Ok(own.values().map(|(table, rows)| format!("DELETE FROM {table} WHERE {rows}")).collect())
}

/// Names the rows that have no tenant's id but refer to this tenant's rows. A move would miss them.
pub async fn ownerless_children(
    db: &mut PgConnection,
    tables: &[Relation],
    tenant: TenantId,
) -> Result<Vec<String>, Failure> {
    let table_of = |oid| tables.iter().find(|table| table.oid == oid && table.has_tenants_rows());
    let keys = catalog::foreign_keys(db).await?;
    let mut found = Vec::new();
    for child in tables.iter().filter(|table| table.has_tenants_rows()) {
        let own_keys: Vec<_> = keys.iter().filter(|key| key.child == child.oid).collect();
        if own_keys.is_empty() {
            continue;
        }
        let Some(ownerless) = ownership(db, child, Some(tenant)).await?.ownerless_condition()
        else {
            continue;
        };
        for key in own_keys {
            let Some(parent) = table_of(key.parent) else { continue };
            run(db, "BEGIN", &child.name).await?;
            unfiltered::lift(db, &[child, parent]).await?;
            let own_parents = visible_ownership(db, parent, Some(tenant)).await?.condition(tenant);
            let referring = format!(
                "{} WHERE {ownerless} AND ({}) IN (SELECT {} FROM {} WHERE {own_parents})",
                child.name, key.child_columns, key.parent_columns, parent.name
            );
            let referring = count(db, &referring).await?;
            unfiltered::end(db).await?;
            found.extend(sql::ownerless_children(&child.name, &parent.name, referring));
        }
    }
    Ok(found)
}

pub async fn delete(db: &mut PgConnection, pool: &Place, tenant: TenantId) -> Result<(), Failure> {
    schema::hold(db, pool, true).await?;
    let relations = catalog::relations(db, pool).await?;
    let tables: Vec<_> = relations.iter().filter(|table| table.has_tenants_rows()).collect();
    run(db, "BEGIN", "cannot delete").await?;
    unfiltered::lift(db, &tables).await?;
    let deletes = deletions(db, &tables, tenant).await?;
    replace(db, &relations, &deletes, &[]).await?;
    for table in &tables {
        let left = visible_ownership(db, table, Some(tenant)).await?.rows_of(tenant);
        if left > 0 {
            return Err(sql::undeleted_rows(&table.name, left));
        }
    }
    for view in catalog::filled_views(db).await? {
        let doing = format!("cannot clear the tenant's rows from the materialized view {view}");
        run(db, format!("REFRESH MATERIALIZED VIEW {view}"), &doing).await?;
    }
    unfiltered::force(db, &tables).await?;
    run(db, "COMMIT", "cannot delete the tenant's rows").await
}

pub async fn erasure_obstacles(pool: &mut PostgresDatabase) -> Result<Vec<String>, Failure> {
    let mut found = catalog::tables_of_others(&mut pool.db, &pool.place).await?;
    for table in catalog::relations(&mut pool.db, &pool.place).await? {
        let name = &table.name;
        if let Some(unprotected) = table.unprotected(pool.shared_tables()) {
            if !table.follows_parent && has_any(&mut pool.db, &table).await? {
                found.push(unprotected.describe());
            }
        } else if table.has_tenants_rows() && !table.has_uuid_tenant() {
            found.extend(ownership(&mut pool.db, &table, None).await?.obstacle(name));
        }
    }
    Ok(found)
}
