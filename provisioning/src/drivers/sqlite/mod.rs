//! The `sqlite` driver. Each tenant has its own file (a silo), or tenants share one file (a pool).
//!
//! The files are on the disk of the node that created them, so this driver suits one node only.
//!
//! | File | Contents |
//! | --- | --- |
//! | `folder` | Names, creates and lists a resource's files |
//! | `file` | Opens and deletes one file, and reads its ownership marker |
//! | `catalog` | Lists a file's tables and keys |
//! | `mover` | Copies a tenant's rows to another file |
//! | `deletion` | Deletes a tenant's rows |
//! | `write_block` | Makes the application's writes fail |

mod catalog;
mod deletion;
mod file;
mod folder;
mod mover;
mod write_block;

use std::collections::BTreeSet;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{Context, TenantId};
use sqlx::{AssertSqlSafe, Connection, Executor, SqliteConnection};
use tenants::Placement;

use self::file::File;
use self::folder::Folder;
use super::database::{Backend, Database, UnprotectedTable, Witness, WitnessUpdate, WriteAccess};
use super::migrations::{AppliedMigration, Migrations};
use super::sql::SqlContext;
use crate::ResourceConfig;

pub struct Sqlite(Folder);

impl Sqlite {
    pub fn new(cx: &Context, name: &str, config: &ResourceConfig) -> Self {
        Self(Folder::new(cx, name, config))
    }
}

#[async_trait]
impl Backend for Sqlite {
    type Session = Folder;

    async fn connect(&self) -> Result<Folder, Failure> {
        Ok(self.0.clone())
    }
}

/// An open file, or one tenant's share of the pool's file.
pub struct SqliteDatabase {
    file: File,
    is_pool: bool,
    /// The tenant, if this is a tenant's share of the pool.
    pool_tenant: Option<TenantId>,
    shared_tables: Vec<String>,
}

#[async_trait]
impl Database for SqliteDatabase {
    async fn read_witness(&mut self) -> Result<Option<Witness>, Failure> {
        let db = &mut self.file.db;
        if !catalog::has_table(db, "tenantry_witnesses").await? {
            return Ok(None);
        }
        let sql = "SELECT record FROM main.tenantry_witnesses WHERE tenant = $1";
        let query = sqlx::query_scalar::<_, String>(sql).bind(Witness::key(self.pool_tenant));
        let record =
            query.fetch_optional(db).await.sql_context("cannot read the witness record")?;
        record.as_deref().map(Witness::parse).transpose()
    }

    async fn write_witness(
        &mut self,
        update: &WitnessUpdate,
        access: WriteAccess,
    ) -> Result<(), Failure> {
        let context = "cannot write the witness record";
        let mut tx = self.file.db.begin_with("BEGIN IMMEDIATE").await.sql_context(context)?;
        write_witness_in_tx(&mut tx, self.pool_tenant, update, access).await?;
        tx.commit().await.sql_context(context)
    }

    async fn is_blocked(&mut self) -> Result<bool, Failure> {
        write_block::is_set(&mut self.file.db, self.pool_tenant).await
    }

    async fn has_rows(&mut self) -> Result<bool, Failure> {
        let db = &mut self.file.db;
        for table in catalog::tables(db).await? {
            let has_rows = match self.pool_tenant {
                Some(tenant) if table.has_tenant => {
                    catalog::ownership(db, &table.name).await?.rows_of(tenant) > 0
                }
                None if !table.is_shared(&self.shared_tables) => {
                    catalog::has_any_row(db, &table.name).await?
                }
                _ => false,
            };
            if has_rows {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn tenants_with_rows(&mut self) -> Result<BTreeSet<TenantId>, Failure> {
        let db = &mut self.file.db;
        let mut tenants = BTreeSet::new();
        for table in catalog::tenant_tables(db).await? {
            tenants.extend(catalog::ownership(db, &table.name).await?.tenants());
        }
        Ok(tenants)
    }

    async fn tenants_with_record(&mut self) -> Result<BTreeSet<TenantId>, Failure> {
        let db = &mut self.file.db;
        let mut sql = "SELECT tenant FROM tenantry_fences WHERE typeof(tenant) = 'text'".to_owned();
        if catalog::has_table(db, "tenantry_witnesses").await? {
            sql += " UNION SELECT tenant FROM tenantry_witnesses";
        }
        let keys = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql)).fetch_all(db).await;
        let keys = keys.sql_context("cannot read the witness records")?;
        Ok(keys.iter().filter_map(|key| key.parse().ok()).collect())
    }

    async fn applied_migrations(&mut self) -> Result<Vec<AppliedMigration>, Failure> {
        self.file.applied_migrations().await
    }

    /// Applies each pending migration in a transaction of its own.
    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure> {
        let pending = migrations.pending(&self.file.applied_migrations().await?)?;
        let db = &mut self.file.db;
        // SQLite migrations often alter a table by copying it and dropping the original. With
        // foreign keys on, the drop would cascade to the rows that refer to the table.
        run(db, "PRAGMA foreign_keys = OFF".to_owned(), "cannot migrate").await?;

        for (index, migration) in pending.iter().enumerate() {
            let file = &migration.file;
            let mut tx = db.begin_with("BEGIN IMMEDIATE").await.sql_context(file)?;
            // The write block must not stop the migration, and must cover its new tables.
            write_block::drop_own_triggers(&mut tx).await?;
            run(&mut tx, migration.sql.clone(), file).await?;
            write_block::create_triggers(&mut tx).await?;

            // Only the final schema is checked, because one migration may create a table and a
            // later one may add its `tenant_id`.
            let is_last = index + 1 == pending.len();
            if self.is_pool && is_last {
                let unprotected = catalog::unprotected(&mut tx, &self.shared_tables).await?;
                UnprotectedTable::require_no_new(&unprotected, tolerated)?;
            }

            let record = sqlx::query("INSERT INTO tenantry_migrations VALUES ($1, $2)")
                .bind(migration.number)
                .bind(&migration.checksum);
            tx.execute(record).await.sql_context(file)?;
            tx.commit().await.sql_context(file)?;
        }

        if self.is_pool {
            UnprotectedTable::require_no_new(&self.unprotected_tables().await?, tolerated)?;
        }
        Ok(())
    }

    async fn unprotected_tables(&mut self) -> Result<Vec<UnprotectedTable>, Failure> {
        catalog::unprotected(&mut self.file.db, &self.shared_tables).await
    }

    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure> {
        mover::obstacles(self, tenant, to).await
    }

    async fn conflicts_with_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure> {
        mover::conflicts_with_pool(self, pool, tenant).await
    }

    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        update: &WitnessUpdate,
    ) -> Result<(), Failure> {
        mover::copy(source, self, tenant, update).await
    }

    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure> {
        deletion::obstacles(self).await
    }

    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure> {
        deletion::erase(&mut self.file.db, tenant).await
    }

    async fn close(self) -> Result<(), Failure> {
        self.file.close().await
    }
}

/// Writes the witness record (which says what last changed the instance), and blocks or allows
/// writes, in the caller's transaction.
async fn write_witness_in_tx(
    db: &mut SqliteConnection,
    pool_tenant: Option<TenantId>,
    update: &WitnessUpdate,
    access: WriteAccess,
) -> Result<(), Failure> {
    let context = "cannot write the witness record";
    let table = "CREATE TABLE IF NOT EXISTS main.tenantry_witnesses (
                     tenant TEXT PRIMARY KEY, stamp TEXT NOT NULL, record TEXT NOT NULL)";
    run(db, table.to_owned(), context).await?;

    let upsert = update.upsert_sql("main.tenantry_witnesses", pool_tenant)?;
    let written = db.execute(AssertSqlSafe(upsert)).await.sql_context(context)?;
    WitnessUpdate::require_written(written.rows_affected())?;

    match access {
        WriteAccess::Block => write_block::set(db, pool_tenant).await,
        WriteAccess::Allow => write_block::lift(db, pool_tenant).await,
        WriteAccess::Unchanged => Ok(()),
    }
}

/// Runs one or more statements. The caller must have quoted every name and value in `sql`. An
/// error's message starts with `context`.
async fn run(db: &mut SqliteConnection, sql: String, context: &str) -> Result<(), Failure> {
    db.execute(AssertSqlSafe(sql)).await.sql_context(context)?;
    Ok(())
}

/// Runs `SELECT count(*) FROM {from}`. `from` may include a `WHERE` clause.
async fn count(db: &mut SqliteConnection, from: String) -> Result<i64, Failure> {
    let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
    sqlx::query_scalar(sql).fetch_one(db).await.sql_context("cannot count rows")
}
