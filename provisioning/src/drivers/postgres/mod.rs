//! The `postgres` driver. It needs a role with CREATEDB and CREATEROLE, and no superuser.
//!
//! Each instance has two roles. One cannot log in, owns the tables and runs the migrations. The
//! other is the application's, and may only read and write rows.

mod address;
mod catalog;
mod mover;
mod place;
mod rows;
mod schema;
mod sequences;
mod server;
mod session;
mod unfiltered;
mod write_block;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Context as _;
use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::{Context, Result, TenantId};
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};
use tenants::Placement;
use tokio::sync::Semaphore;
use url::Url;

use self::place::{Maker, Place};
use self::server::Server;
use self::session::PostgresSession;
use super::database::{Backend, Database, Entry, Unprotected, Witness, Writes};
use super::migrations::Migrations;
use super::sql::Doing;
use crate::ResourceConfig;

/// Each takes up to three connections.
const SESSIONS_AT_ONCE: usize = 6;

struct Settings {
    url: Url,
    maker: Maker,
    config: ResourceConfig,
}

pub struct Postgres {
    settings: Arc<Settings>,
    sessions: Arc<Semaphore>,
}

impl Postgres {
    pub fn new(cx: &Context, name: &str, config: &ResourceConfig) -> Result<Self> {
        let url = config.url.as_ref().map_or("", |url| url.expose()).parse().context("its url")?;
        let maker = Maker::new(cx.installation, name);
        Ok(Self {
            settings: Arc::new(Settings { url, maker, config: config.clone() }),
            sessions: Arc::new(Semaphore::new(SESSIONS_AT_ONCE)),
        })
    }
}

#[async_trait]
impl Backend for Postgres {
    type Session = PostgresSession;

    async fn connect(&self) -> Result<PostgresSession, Failure> {
        let permit = self.sessions.clone().acquire_owned().await.map_err(Failure::transient)?;
        let server = Server::connect(&self.settings.url, &self.settings.maker).await?;
        Ok(PostgresSession::new(server, self.settings.clone(), permit))
    }
}

/// A connection to an instance, or to one tenant's share of a pool, as the owner of its tables.
pub struct PostgresDatabase {
    db: PgConnection,
    place: Place,
    sharer: Option<TenantId>,
    settings: Arc<Settings>,
}

impl PostgresDatabase {
    fn shared_tables(&self) -> &[String] {
        &self.settings.config.shared_tables
    }

    fn witness_table(&self) -> String {
        format!("{}.tenantry_witnesses", self.place.schema)
    }

    async fn has_witness_table(&mut self) -> Result<bool, Failure> {
        let table = self.witness_table();
        catalog::exists(&mut self.db, &table).await
    }

    /// Writes the witness record and the write block, in the caller's transaction.
    async fn write_record(&mut self, entry: &Entry, writes: Writes) -> Result<(), Failure> {
        let doing = "cannot write the witness record";
        let table = self.witness_table();
        if !self.has_witness_table().await? {
            // Two tenants of a pool may both be the first.
            let create = format!(
                "SELECT pg_advisory_xact_lock(hashtextextended('tenantry {table}', 0));
                 CREATE TABLE IF NOT EXISTS {table} (
                     tenant text PRIMARY KEY, stamp text NOT NULL, record text NOT NULL)"
            );
            run(&mut self.db, create, doing).await?;
        }
        let upsert = AssertSqlSafe(entry.upsert(&table, self.sharer)?);
        Entry::require_written(self.db.execute(upsert).await.doing(doing)?.rows_affected())?;
        match writes {
            Writes::Block => write_block::set(&mut self.db, &self.place, self.sharer).await,
            Writes::Allow => write_block::lift(&mut self.db, &self.place, self.sharer).await,
            Writes::Unchanged => Ok(()),
        }
    }
}

#[async_trait]
impl Database for PostgresDatabase {
    async fn witness(&mut self) -> Result<Option<Witness>, Failure> {
        if !self.has_witness_table().await? {
            return Ok(None);
        }
        let sql = format!("SELECT record FROM {} WHERE tenant = $1", self.witness_table());
        let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql));
        let record = query.bind(Entry::key(self.sharer)).fetch_optional(&mut self.db).await;
        let record = record.doing("cannot read the witness record")?;
        record.as_deref().map(Witness::parse).transpose()
    }

    async fn record(&mut self, entry: &Entry, writes: Writes) -> Result<(), Failure> {
        let doing = "cannot write the witness record";
        if writes == Writes::Block {
            schema::hold(&mut self.db, &self.place, true).await?;
        }
        run(&mut self.db, "BEGIN", doing).await?;
        self.write_record(entry, writes).await?;
        run(&mut self.db, "COMMIT", doing).await
    }

    async fn is_blocked(&mut self) -> Result<bool, Failure> {
        write_block::is_set(&mut self.db, &self.place, self.sharer).await
    }

    async fn has_rows(&mut self) -> Result<bool, Failure> {
        for table in catalog::relations(&mut self.db, &self.place).await? {
            let has_rows = match self.sharer {
                Some(tenant) if table.has_tenants_rows() => {
                    rows::ownership(&mut self.db, &table, Some(tenant)).await?.rows_of(tenant) > 0
                }
                None if table.holds_rows() && !table.is_shared(self.shared_tables()) => {
                    rows::has_any(&mut self.db, &table).await?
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
        let mut tenants = BTreeSet::new();
        for table in catalog::tenant_tables(&mut self.db, &self.place).await? {
            tenants.extend(rows::ownership(&mut self.db, &table, None).await?.tenants());
        }
        Ok(tenants)
    }

    async fn tenants_on_record(&mut self) -> Result<BTreeSet<TenantId>, Failure> {
        let mut tenants = BTreeSet::new();
        for table in ["public.tenantry_fences".to_owned(), self.witness_table()] {
            if catalog::exists(&mut self.db, &table).await? {
                let sql = AssertSqlSafe(format!("SELECT tenant FROM {table}"));
                let keys = sqlx::query_scalar::<_, String>(sql).fetch_all(&mut self.db).await;
                let keys = keys.doing("cannot read the witness records")?;
                tenants.extend(keys.iter().filter_map(|key| key.parse::<TenantId>().ok()));
            }
        }
        Ok(tenants)
    }

    async fn applied(&mut self) -> Result<Vec<(i64, String)>, Failure> {
        schema::applied(&mut self.db, &self.place).await
    }

    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure> {
        let rules =
            schema::PoolRules { shared_tables: &self.settings.config.shared_tables, tolerated };
        schema::migrate(&mut self.db, &self.place, migrations, &rules).await
    }

    async fn unprotected_tables(&mut self) -> Result<Vec<Unprotected>, Failure> {
        let relations = catalog::relations(&mut self.db, &self.place).await?;
        Ok(relations.iter().filter_map(|table| table.unprotected(self.shared_tables())).collect())
    }

    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure> {
        mover::Mover::new(self, to, tenant).await?.obstacles().await
    }

    async fn obstacles_in_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure> {
        mover::Mover::new(self, Placement::Pool, tenant).await?.obstacles_in_pool(pool).await
    }

    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        entry: &Entry,
    ) -> Result<(), Failure> {
        mover::Mover::new(source, self.place.placement, tenant).await?.copy(self, entry).await
    }

    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure> {
        rows::erasure_obstacles(self).await
    }

    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure> {
        rows::delete(&mut self.db, &self.place, tenant).await
    }

    async fn close(self) -> Result<(), Failure> {
        // The server frees all that a connection held, whether or not it hears of its end.
        self.db.close().await.ok();
        Ok(())
    }
}

/// Runs statements whose text is ours, or quoted.
async fn run(db: &mut PgConnection, sql: impl Into<String>, doing: &str) -> Result<(), Failure> {
    db.execute(AssertSqlSafe(sql.into())).await.map(drop).doing(doing)
}

async fn count(db: &mut PgConnection, from: &str) -> Result<i64, Failure> {
    let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
    sqlx::query_scalar(sql).fetch_one(db).await.doing("cannot count rows")
}
