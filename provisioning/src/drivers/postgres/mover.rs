//! Copies a tenant's rows from one place to another, and verifies the copy before it commits.

use foundation::TenantId;
use foundation::outbox::Failure;
use futures_util::TryStreamExt;
use sqlx::PgConnection;
use tenants::Placement;

use super::catalog::{self, Relation};
use super::{PostgresDatabase, count, rows, run, schema, sequences, unfiltered};
use crate::drivers::database::{Digest, Entry, Writes};
use crate::drivers::sql::{self, Doing};

pub struct Mover<'a> {
    source: &'a mut PostgresDatabase,
    to: Placement,
    tenant: TenantId,
    relations: Vec<Relation>,
    /// The tables whose rows move.
    tables: Vec<Relation>,
    /// Whether a pool is at either end. Otherwise every row moves, whatever its `tenant_id`.
    by_tenant: bool,
}

/// What must arrive of one table.
struct Expected {
    rows: i64,
    digest: Digest,
}

impl<'a> Mover<'a> {
    pub async fn new(
        source: &'a mut PostgresDatabase,
        to: Placement,
        tenant: TenantId,
    ) -> Result<Self, Failure> {
        schema::hold(&mut source.db, &source.place, true).await?;
        let relations = catalog::relations(&mut source.db, &source.place).await?;
        let by_tenant = source.place.is_pool() || to == Placement::Pool;
        let stays = |table: &Relation| by_tenant && table.is_shared(source.shared_tables());
        let tables = relations.iter().filter(|table| table.holds_rows() && !stays(table));
        let tables = tables.cloned().collect();
        Ok(Self { source, to, tenant, relations, tables, by_tenant })
    }

    pub async fn obstacles(&mut self) -> Result<Vec<String>, Failure> {
        let mut found = catalog::tables_of_others(&mut self.source.db, &self.source.place).await?;
        for table in &self.tables {
            let name = &table.name;
            if table.inherits {
                found.push(format!(
                    "the table {name} uses inheritance, so its rows would be copied twice"
                ));
            } else if table.has_large_objects {
                found.push(format!(
                    "the table {name} has an oid column, and large objects are not moved"
                ));
            } else if !self.by_tenant {
                continue;
            } else if let Some(unprotected) = table.unprotected(self.source.shared_tables()) {
                found.push(unprotected.describe());
            } else if self.to == Placement::Pool {
                let ownership = rows::ownership(&mut self.source.db, table, None).await?;
                let foreign = ownership.rows_of_others(self.tenant);
                found.extend((foreign > 0).then(|| sql::foreign_rows(name, foreign)));
            } else if !table.has_uuid_tenant() {
                let ownership = rows::ownership(&mut self.source.db, table, None).await?;
                found.extend(ownership.obstacle(name));
            }
        }
        if self.source.place.is_pool() {
            let db = &mut self.source.db;
            found.extend(rows::ownerless_children(db, &self.tables, self.tenant).await?);
        }
        Ok(found)
    }

    /// What the pool's own rows put in the way, such as unique keys that other tenants have.
    pub async fn obstacles_in_pool(
        &mut self,
        pool: &mut PostgresDatabase,
    ) -> Result<Vec<String>, Failure> {
        let at_pool = self.require_same_schema(pool).await?;
        let mut found = self.additions_to_shared_tables(pool, &at_pool).await?;
        let source = &mut self.source.db;
        let pool = &mut pool.db;
        for (table, pooled) in self.tables.iter().zip(&at_pool.tables) {
            let name = &table.name;
            for key in catalog::keys_across_tenants(pool, name).await? {
                let keys = format!("SELECT {key} FROM {name}");
                stage_unfiltered(source, table, pool, "tenantry_keys", &keys).await?;

                unfiltered::begin(pool, pooled).await?;
                let ownership = rows::visible_ownership(pool, pooled, Some(self.tenant)).await?;
                let others = format!("({}) IS NOT TRUE", ownership.condition(self.tenant));
                let taken = format!("{name} WHERE {others} AND ({key}) IN (TABLE tenantry_keys)");
                let taken = count(pool, &taken).await?;
                unfiltered::end(pool).await?;
                found.extend((taken > 0).then(|| sql::taken_keys(name, &key, taken)));
                run(pool, "DROP TABLE pg_temp.tenantry_keys", name).await?;
            }
        }
        Ok(found)
    }

    /// A shared table does not move, so rows that the tenant has added to its own would be lost.
    async fn additions_to_shared_tables(
        &mut self,
        pool: &mut PostgresDatabase,
        at_pool: &TargetSchema,
    ) -> Result<Vec<String>, Failure> {
        let mut found = Vec::new();
        for table in self.relations.iter().filter(|table| table.holds_rows()) {
            let pooled = at_pool.relations.iter().find(|pooled| pooled.name == table.name);
            if let Some(pooled) = pooled.filter(|_| table.is_shared(pool.shared_tables())) {
                let source = &mut self.source.db;
                let pool = &mut pool.db;
                let name = &table.name;
                let columns = catalog::repeatable_columns(source, name).await?.join(", ");
                let values = format!("SELECT ROW({columns})::text FROM {name}");
                stage_unfiltered(source, table, pool, "tenantry_shared", &values).await?;

                unfiltered::begin(pool, pooled).await?;
                let added = format!("(TABLE tenantry_shared EXCEPT ALL {values}) added");
                found.extend(sql::additions_to_shared_table(name, count(pool, &added).await?));
                unfiltered::end(pool).await?;
                run(pool, "DROP TABLE pg_temp.tenantry_shared", name).await?;
            }
        }
        Ok(found)
    }

    async fn require_same_schema(
        &mut self,
        target: &mut PostgresDatabase,
    ) -> Result<TargetSchema, Failure> {
        schema::hold(&mut target.db, &target.place, true).await?;
        let relations = catalog::relations(&mut target.db, &target.place).await?;
        let outline = |all: &[Relation]| -> Vec<_> {
            let tables = all.iter().filter(|relation| relation.holds_rows());
            tables.map(|table| (table.name.clone(), table.columns.clone())).collect()
        };
        let applied = schema::applied(&mut self.source.db, &self.source.place).await?;
        let same_migrations = applied == schema::applied(&mut target.db, &target.place).await?;
        if !same_migrations || outline(&self.relations) != outline(&relations) {
            return Err(sql::different_schemas());
        }
        let moves = |table: &&Relation| self.tables.iter().any(|own| own.name == table.name);
        let tables = relations.iter().filter(moves).cloned().collect();
        Ok(TargetSchema { relations, tables })
    }

    /// Replaces the tenant's rows at the target, in one transaction.
    pub async fn copy(
        &mut self,
        target: &mut PostgresDatabase,
        entry: &Entry,
    ) -> Result<(), Failure> {
        let at_target = self.require_same_schema(target).await?;
        let db = &mut target.db;
        // COPY cannot write to a table under row-level security, so the rows are staged first.
        let mut inserts = Vec::new();
        let mut expected = Vec::new();
        for (index, table) in self.tables.clone().iter().enumerate() {
            let staged = format!("tenantry_rows_{index}");
            expected.push(self.stage_table(table, db, &staged).await?);
            let columns = table.columns.join(", ");
            inserts.push(format!(
                "INSERT INTO {} ({columns}) OVERRIDING SYSTEM VALUE TABLE {staged}",
                table.name
            ));
        }
        // A tenant without rows, such as a rehearsal's, leaves the pool's sequences alone.
        let reserves = self.source.place.is_pool() && expected.iter().any(|table| table.rows > 0);
        sequences::carry(&mut self.source.db, db, &self.relations, reserves).await?;

        let tables: Vec<_> = at_target.tables.iter().collect();
        run(db, "BEGIN", "cannot move").await?;
        unfiltered::lift(db, &tables).await?;
        let deletes = match self.by_tenant {
            true => rows::deletions(db, &tables, self.tenant).await?,
            false => tables.iter().map(|table| format!("DELETE FROM {}", table.name)).collect(),
        };
        rows::replace(db, &at_target.relations, &deletes, &inserts).await?;
        for (table, expected) in tables.iter().zip(&expected) {
            self.verify(db, table, expected).await?;
        }
        unfiltered::force(db, &tables).await?;
        target.write_record(entry, Writes::Allow).await?;
        run(&mut target.db, "COMMIT", "cannot commit the moved rows").await?;
        if self.to != Placement::Pool {
            refresh(&mut target.db, &at_target.relations).await;
        }
        Ok(())
    }

    /// Streams the tenant's rows of one table to the target, and notes what must arrive. From a
    /// silo or a bridge that is every row, whichever of them the copy's condition selects.
    async fn stage_table(
        &mut self,
        table: &Relation,
        target: &mut PgConnection,
        staged: &str,
    ) -> Result<Expected, Failure> {
        let from_pool = self.source.place.is_pool();
        let db = &mut self.source.db;
        unfiltered::begin(db, table).await?;
        let mut condition = "TRUE".to_owned();
        let mut counted = None;
        if self.by_tenant {
            let ownership = rows::visible_ownership(db, table, Some(self.tenant)).await?;
            condition = ownership.condition(self.tenant);
            counted = Some(ownership.rows_of(self.tenant)).filter(|_| from_pool);
        }
        let columns = table.columns.join(", ");
        let select = format!("SELECT {columns} FROM {} WHERE {condition}", table.name);
        stage(db, target, staged, &select).await?;
        let checked = if from_pool { &condition } else { "TRUE" };
        let digest = rows::visible_digest(db, table, checked).await?;
        unfiltered::end(db).await?;
        Ok(Expected { rows: counted.unwrap_or(digest.rows), digest })
    }

    async fn verify(
        &self,
        target: &mut PgConnection,
        table: &Relation,
        expected: &Expected,
    ) -> Result<(), Failure> {
        let mut condition = "TRUE".to_owned();
        if self.by_tenant {
            let ownership = rows::visible_ownership(target, table, Some(self.tenant)).await?;
            condition = ownership.condition(self.tenant);
        }
        let copy = rows::visible_digest(target, table, &condition).await?;
        Digest::verify(&table.name, expected.rows, &expected.digest, &copy)
    }
}

/// The target's own catalog. Its tables may have other policies than the source's.
struct TargetSchema {
    relations: Vec<Relation>,
    /// In the order of the mover's tables.
    tables: Vec<Relation>,
}

/// Streams what `select` gives at the source into a new temporary table at the target.
async fn stage(
    source: &mut PgConnection,
    target: &mut PgConnection,
    table: &str,
    select: &str,
) -> Result<(), Failure> {
    let create = format!("CREATE TEMPORARY TABLE {table} AS {select} WITH NO DATA");
    run(target, create, "cannot stage").await?;
    let streaming = async {
        let mut rows = source.copy_out_raw(&format!("COPY ({select}) TO STDOUT")).await?;
        let mut sink = target.copy_in_raw(&format!("COPY pg_temp.{table} FROM STDIN")).await?;
        let mut batch = Vec::new();
        while let Some(row) = rows.try_next().await? {
            batch.extend_from_slice(&row);
            if batch.len() > 256 * 1024 {
                sink.send(std::mem::take(&mut batch)).await?;
            }
        }
        sink.send(batch).await?;
        sink.finish().await
    };
    streaming.await.map(drop).doing("cannot copy rows")
}

/// [`stage`] for a `select` that must see every row of the source's `table`.
async fn stage_unfiltered(
    source: &mut PgConnection,
    table: &Relation,
    target: &mut PgConnection,
    staged: &str,
    select: &str,
) -> Result<(), Failure> {
    unfiltered::begin(source, table).await?;
    stage(source, target, staged, select).await?;
    unfiltered::end(source).await
}

/// Fills materialized views and gathers statistics. The rows have moved even if this fails.
async fn refresh(db: &mut PgConnection, relations: &[Relation]) {
    for relation in relations {
        let command = match relation.kind.as_str() {
            "m" => "REFRESH MATERIALIZED VIEW",
            "r" | "p" => "ANALYZE",
            _ => continue,
        };
        run(db, format!("{command} {}", relation.name), "").await.ok();
    }
}
