//! The `sqlite` driver: a file per silo, or one pooled file. The files are on one node's disk.

mod catalog;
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
use super::database::{Backend, Database, Entry, Unprotected, Witness, Writes};
use super::migrations::Migrations;
use super::sql::Doing;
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

/// An instance's file, or one tenant's share of the pooled file.
pub struct SqliteDatabase {
    file: File,
    is_pool: bool,
    sharer: Option<TenantId>,
    shared_tables: Vec<String>,
}

#[async_trait]
impl Database for SqliteDatabase {
    async fn witness(&mut self) -> Result<Option<Witness>, Failure> {
        let db = &mut self.file.db;
        if !catalog::has_table(db, "tenantry_witnesses").await? {
            return Ok(None);
        }
        let sql = "SELECT record FROM main.tenantry_witnesses WHERE tenant = $1";
        let query = sqlx::query_scalar::<_, String>(sql).bind(Entry::key(self.sharer));
        let record = query.fetch_optional(db).await.doing("cannot read the witness record")?;
        record.as_deref().map(Witness::parse).transpose()
    }

    async fn record(&mut self, entry: &Entry, writes: Writes) -> Result<(), Failure> {
        let doing = "cannot write the witness record";
        let mut tx = self.file.db.begin_with("BEGIN IMMEDIATE").await.doing(doing)?;
        write_record(&mut tx, self.sharer, entry, writes).await?;
        tx.commit().await.doing(doing)
    }

    async fn is_blocked(&mut self) -> Result<bool, Failure> {
        write_block::is_set(&mut self.file.db, self.sharer).await
    }

    async fn has_rows(&mut self) -> Result<bool, Failure> {
        let db = &mut self.file.db;
        for table in catalog::tables(db).await? {
            let has_rows = match self.sharer {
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

    async fn tenants_on_record(&mut self) -> Result<BTreeSet<TenantId>, Failure> {
        let db = &mut self.file.db;
        let mut sql = "SELECT tenant FROM tenantry_fences WHERE typeof(tenant) = 'text'".to_owned();
        if catalog::has_table(db, "tenantry_witnesses").await? {
            sql += " UNION SELECT tenant FROM tenantry_witnesses";
        }
        let keys = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql)).fetch_all(db).await;
        let keys = keys.doing("cannot read the witness records")?;
        Ok(keys.iter().filter_map(|key| key.parse().ok()).collect())
    }

    async fn applied(&mut self) -> Result<Vec<(i64, String)>, Failure> {
        self.file.applied().await
    }

    /// Applies each pending migration in a transaction of its own.
    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure> {
        let pending = migrations.pending(&self.file.applied().await?)?;
        let db = &mut self.file.db;
        // Rebuilding a table, SQLite's way to alter one, would cascade deletes to its children.
        run(db, "PRAGMA foreign_keys = OFF".to_owned(), "cannot migrate").await?;
        for (index, migration) in pending.iter().enumerate() {
            let file = &migration.file;
            let mut tx = db.begin_with("BEGIN IMMEDIATE").await.doing(file)?;
            write_block::drop_own_triggers(&mut tx).await?;
            run(&mut tx, migration.sql.clone(), file).await?;
            write_block::create_triggers(&mut tx).await?;
            if self.is_pool && index + 1 == pending.len() {
                let found = catalog::unprotected(&mut tx, &self.shared_tables).await?;
                Unprotected::refuse_new(&found, tolerated)?;
            }
            let record = sqlx::query("INSERT INTO tenantry_migrations VALUES ($1, $2)");
            let record = record.bind(migration.number).bind(&migration.checksum);
            tx.execute(record).await.doing(file)?;
            tx.commit().await.doing(file)?;
        }
        if self.is_pool {
            Unprotected::refuse_new(&self.unprotected_tables().await?, tolerated)?;
        }
        Ok(())
    }

    async fn unprotected_tables(&mut self) -> Result<Vec<Unprotected>, Failure> {
        catalog::unprotected(&mut self.file.db, &self.shared_tables).await
    }

    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure> {
        mover::obstacles(self, tenant, to).await
    }

    async fn obstacles_in_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure> {
        mover::obstacles_in_pool(self, pool, tenant).await
    }

    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        entry: &Entry,
    ) -> Result<(), Failure> {
        mover::copy(source, self, tenant, entry).await
    }

    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure> {
        mover::erasure_obstacles(self).await
    }

    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure> {
        mover::delete(&mut self.file.db, tenant).await
    }

    async fn close(self) -> Result<(), Failure> {
        self.file.close().await
    }
}

/// Writes the witness record and the write block, in the caller's transaction.
async fn write_record(
    db: &mut SqliteConnection,
    sharer: Option<TenantId>,
    entry: &Entry,
    writes: Writes,
) -> Result<(), Failure> {
    let doing = "cannot write the witness record";
    let table = "CREATE TABLE IF NOT EXISTS main.tenantry_witnesses (
                     tenant TEXT PRIMARY KEY, stamp TEXT NOT NULL, record TEXT NOT NULL)";
    run(db, table.to_owned(), doing).await?;
    let upsert = entry.upsert("main.tenantry_witnesses", sharer)?;
    let written = db.execute(AssertSqlSafe(upsert)).await.doing(doing)?;
    Entry::require_written(written.rows_affected())?;
    match writes {
        Writes::Block => write_block::set(db, sharer).await,
        Writes::Allow => write_block::lift(db, sharer).await,
        Writes::Unchanged => Ok(()),
    }
}

/// Runs statements whose text is ours, or quoted.
async fn run(db: &mut SqliteConnection, sql: String, doing: &str) -> Result<(), Failure> {
    db.execute(AssertSqlSafe(sql)).await.map(drop).doing(doing)
}

async fn count(db: &mut SqliteConnection, from: String) -> Result<i64, Failure> {
    let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
    sqlx::query_scalar(sql).fetch_one(db).await.doing("cannot count rows")
}
