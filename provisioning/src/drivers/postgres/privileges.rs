//! Gives the application's role access to an instance's tables. In a pool, which many tenants
//! share, it also adds the row-level security that keeps those tenants apart.

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::catalog::{self, Relation};
use super::names::DatabaseNames;
use super::{run, write_block};
use crate::drivers::database::UnprotectedTable;

/// Which tables without a `tenant_id` a pool may have.
pub struct PoolRules<'a> {
    /// The tables that the config declares to hold no tenant's data.
    pub shared_tables: &'a [String],
    /// The other tables without a `tenant_id` that the pool is known to have already.
    pub tolerated: &'a [String],
}

impl PoolRules<'_> {
    fn forbids(&self, table: &Relation) -> bool {
        let unprotected = table.unprotected(self.shared_tables);
        unprotected.is_some_and(|table| !self.tolerated.contains(&table.name))
    }

    /// Fails if the instance is a pool, and has a table that these rules forbid.
    pub async fn check(&self, db: &mut PgConnection, names: &DatabaseNames) -> Result<(), Failure> {
        if !names.is_pool() {
            return Ok(());
        }
        let relations = catalog::relations(db, names).await?;
        let unprotected: Vec<_> =
            relations.iter().filter_map(|table| table.unprotected(self.shared_tables)).collect();
        UnprotectedTable::require_no_new(&unprotected, self.tolerated)
    }
}

/// Brings the grants, policies and triggers of every relation up to date.
///
/// It runs only the statements that change something, because each of them locks its table.
pub async fn secure_relations(
    db: &mut PgConnection,
    names: &DatabaseNames,
    rules: &PoolRules<'_>,
) -> Result<(), Failure> {
    for relation in catalog::relations(db, names).await? {
        let mut sql = String::new();
        if names.is_pool() && relation.is_table() {
            sql += &isolation_sql(&relation, names)?;
        }
        sql += &grant_sql(&relation, names, rules);

        if !sql.is_empty() {
            run(db, sql, &format!("cannot secure {}", relation.name)).await?;
        }
    }
    Ok(())
}

/// The statements that grant or revoke the application's access to a relation.
fn grant_sql(relation: &Relation, names: &DatabaseNames, rules: &PoolRules<'_>) -> String {
    let name = &relation.name;
    let user = &names.user;
    let privileges = if relation.kind == "S" {
        Some("USAGE, SELECT")
    } else if names.is_pool() && (relation.escapes_policies || rules.forbids(relation)) {
        // One tenant could read another tenant's rows through this relation.
        None
    } else {
        // `TRUNCATE` is never granted, because it ignores policies.
        Some("SELECT, INSERT, UPDATE, DELETE")
    };

    match privileges {
        Some(privileges) if !relation.is_granted => {
            let mut sql = format!("GRANT {privileges} ON {name} TO {user};");
            if let Some(schema) = schema_prefix(name) {
                sql += &format!("GRANT USAGE ON SCHEMA {schema} TO {user};");
            }
            sql
        }
        None if relation.is_granted => format!("REVOKE ALL ON {name} FROM {user};"),
        _ => String::new(),
    }
}

/// The schema in a relation's quoted name, which is there if a migration created its own schema.
fn schema_prefix(name: &str) -> Option<&str> {
    let (prefix, _) = name.split_once('.')?;
    let dot_is_inside_quotes = prefix.matches('"').count() == 1;
    if dot_is_inside_quotes { None } else { Some(prefix) }
}

/// The statements that add whichever policies and write-block triggers a pool's table lacks.
fn isolation_sql(table: &Relation, names: &DatabaseNames) -> Result<String, Failure> {
    let Some(id_type) = &table.tenant_type else { return Ok(String::new()) };
    let name = &table.name;
    if !matches!(id_type.as_str(), "uuid" | "text" | "character varying") {
        let problem = format!("the tenant_id of {name} is {id_type}, but must be uuid or text");
        return Err(Failure::permanent(problem));
    }
    let has_policy = |wanted: &str| table.policies.iter().any(|policy| policy == wanted);

    let mut sql = String::new();
    if !table.is_forced {
        sql += &format!("ALTER TABLE {name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;");
    }
    if !has_policy("tenantry_tenant") {
        sql += &format!(
            "CREATE POLICY tenantry_tenant ON {name}
                 USING (tenant_id = nullif(current_setting('app.tenant_id', true), '')::{id_type});"
        );
    }
    // Forced security applies to the owner too, but a data migration must see every row.
    if !has_policy("tenantry_maintenance") {
        sql += &format!(
            "CREATE POLICY tenantry_maintenance ON {name} TO {} USING {};",
            names.owner,
            catalog::MAINTENANCE_CONDITION
        );
    }
    if !table.triggers.iter().any(|trigger| trigger == write_block::TRIGGER) {
        sql += &write_block::create_trigger_sql(name);
    }
    if write_block::needs_row_trigger(table) {
        sql += &write_block::create_row_trigger_sql(name);
    }
    Ok(sql)
}
