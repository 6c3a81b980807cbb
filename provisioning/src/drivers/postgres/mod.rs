//! The `postgres` driver. It needs a role with `CREATEDB` and `CREATEROLE`, but no superuser.
//!
//! An instance is a database that tenants share (a pool), a tenant's own schema (a bridge), or a
//! tenant's own database (a silo). Each instance has two roles. The *owner* cannot log in. It owns
//! the tables, and the driver acts as this role. The *user* is the application's role, and may only
//! read and write rows.
//!
//! | File | Contents |
//! | --- | --- |
//! | `names` | The names of an instance's database, schema and roles |
//! | `session` | Implements [`super::database::Session`] |
//! | `server` | Creates and drops roles, databases and schemas |
//! | `address` | Handles a `url` that now points to another server |
//! | `catalog` | Lists an instance's tables, keys and sequences |
//! | `schema` | Applies migrations |
//! | `privileges` | Grants access to tables, and isolates a pool's tenants |
//! | `row_security` | Lets the driver see every row despite the application's policies |
//! | `locks` | Locks on an instance's schema and tables |
//! | `rows` | Counts, replaces and deletes a tenant's rows |
//! | `mover`, `sequences` | Copy a tenant's rows and sequence values to another instance |
//! | `write_block` | Makes the application's writes fail |

mod address;
mod catalog;
mod locks;
mod mover;
mod names;
mod privileges;
mod row_security;
mod rows;
mod schema;
mod sequences;
mod server;
mod session;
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

use self::locks::LockMode;
use self::mover::Mover;
use self::names::{DatabaseNames, Namespace};
use self::privileges::PoolRules;
use self::server::Server;
use self::session::PostgresSession;
use super::database::{Backend, Database, UnprotectedTable, Witness, WitnessUpdate, WriteAccess};
use super::migrations::{AppliedMigration, Migrations};
use super::sql::SqlContext;
use crate::ResourceConfig;

/// The limit for one resource on one node. Each session uses up to three connections.
const MAX_SESSIONS: usize = 6;

struct Settings {
    url: Url,
    namespace: Namespace,
    config: ResourceConfig,
}

pub struct Postgres {
    settings: Arc<Settings>,
    sessions: Arc<Semaphore>,
}

impl Postgres {
    pub fn new(cx: &Context, name: &str, config: &ResourceConfig) -> Result<Self> {
        let url = config.url.as_ref().map_or("", |url| url.expose()).parse().context("its url")?;
        let namespace = Namespace::new(cx.installation, name);
        Ok(Self {
            settings: Arc::new(Settings { url, namespace, config: config.clone() }),
            sessions: Arc::new(Semaphore::new(MAX_SESSIONS)),
        })
    }
}

#[async_trait]
impl Backend for Postgres {
    type Session = PostgresSession;

    async fn connect(&self) -> Result<PostgresSession, Failure> {
        let permit = self.sessions.clone().acquire_owned().await.map_err(Failure::transient)?;
        let server = Server::connect(&self.settings.url, &self.settings.namespace).await?;
        Ok(PostgresSession::new(server, self.settings.clone(), permit))
    }
}

/// A connection to an instance, or to one tenant's share of a pool, as the owner of its tables.
pub struct PostgresDatabase {
    db: PgConnection,
    names: DatabaseNames,
    /// The tenant, if this is a tenant's share of a pool.
    pool_tenant: Option<TenantId>,
    settings: Arc<Settings>,
}

impl PostgresDatabase {
    fn shared_tables(&self) -> &[String] {
        &self.settings.config.shared_tables
    }

    /// The table of witness records, in which the instance says which operation last changed it.
    fn witness_table(&self) -> String {
        format!("{}.tenantry_witnesses", self.names.schema)
    }

    async fn has_witness_table(&mut self) -> Result<bool, Failure> {
        let table = self.witness_table();
        catalog::table_exists(&mut self.db, &table).await
    }

    /// Writes the witness record, and blocks or allows writes, in the caller's transaction.
    async fn write_witness_in_tx(
        &mut self,
        update: &WitnessUpdate,
        access: WriteAccess,
    ) -> Result<(), Failure> {
        let context = "cannot write the witness record";
        let table = self.witness_table();
        if !self.has_witness_table().await? {
            // Two tenants of a pool may get here at once, and `IF NOT EXISTS` alone can then fail.
            let create = format!(
                "SELECT pg_advisory_xact_lock(hashtextextended('tenantry {table}', 0));
                 CREATE TABLE IF NOT EXISTS {table} (
                     tenant text PRIMARY KEY, stamp text NOT NULL, record text NOT NULL)"
            );
            run(&mut self.db, create, context).await?;
        }

        let upsert = AssertSqlSafe(update.upsert_sql(&table, self.pool_tenant)?);
        let written = self.db.execute(upsert).await.sql_context(context)?;
        WitnessUpdate::require_written(written.rows_affected())?;

        match access {
            WriteAccess::Block => {
                write_block::set(&mut self.db, &self.names, self.pool_tenant).await
            }
            WriteAccess::Allow => {
                write_block::lift(&mut self.db, &self.names, self.pool_tenant).await
            }
            WriteAccess::Unchanged => Ok(()),
        }
    }
}

#[async_trait]
impl Database for PostgresDatabase {
    async fn read_witness(&mut self) -> Result<Option<Witness>, Failure> {
        if !self.has_witness_table().await? {
            return Ok(None);
        }
        let sql = format!("SELECT record FROM {} WHERE tenant = $1", self.witness_table());
        let record = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql))
            .bind(Witness::key(self.pool_tenant))
            .fetch_optional(&mut self.db)
            .await
            .sql_context("cannot read the witness record")?;
        record.as_deref().map(Witness::parse).transpose()
    }

    async fn write_witness(
        &mut self,
        update: &WitnessUpdate,
        access: WriteAccess,
    ) -> Result<(), Failure> {
        let context = "cannot write the witness record";
        if access == WriteAccess::Block {
            // A migration must not add a table while the block's triggers are being created.
            locks::lock_schema(&mut self.db, &self.names, LockMode::Shared).await?;
        }
        run(&mut self.db, "BEGIN", context).await?;
        self.write_witness_in_tx(update, access).await?;
        run(&mut self.db, "COMMIT", context).await
    }

    async fn is_blocked(&mut self) -> Result<bool, Failure> {
        write_block::is_set(&mut self.db, &self.names, self.pool_tenant).await
    }

    async fn has_rows(&mut self) -> Result<bool, Failure> {
        for table in catalog::relations(&mut self.db, &self.names).await? {
            let has_rows = match self.pool_tenant {
                Some(tenant) if table.is_tenant_table() => {
                    rows::ownership(&mut self.db, &table, Some(tenant)).await?.rows_of(tenant) > 0
                }
                None if table.is_top_level_table() && !table.is_shared(self.shared_tables()) => {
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
        for table in catalog::tenant_tables(&mut self.db, &self.names).await? {
            tenants.extend(rows::ownership(&mut self.db, &table, None).await?.tenants());
        }
        Ok(tenants)
    }

    async fn tenants_with_record(&mut self) -> Result<BTreeSet<TenantId>, Failure> {
        let mut tenants = BTreeSet::new();
        for table in ["public.tenantry_fences".to_owned(), self.witness_table()] {
            if catalog::table_exists(&mut self.db, &table).await? {
                let sql = AssertSqlSafe(format!("SELECT tenant FROM {table}"));
                let keys = sqlx::query_scalar::<_, String>(sql)
                    .fetch_all(&mut self.db)
                    .await
                    .sql_context("cannot read the witness records")?;
                tenants.extend(keys.iter().filter_map(|key| key.parse::<TenantId>().ok()));
            }
        }
        Ok(tenants)
    }

    async fn applied_migrations(&mut self) -> Result<Vec<AppliedMigration>, Failure> {
        schema::applied_migrations(&mut self.db, &self.names).await
    }

    async fn migrate(
        &mut self,
        migrations: &Migrations,
        tolerated: &[String],
    ) -> Result<(), Failure> {
        let rules = PoolRules { shared_tables: &self.settings.config.shared_tables, tolerated };
        schema::migrate(&mut self.db, &self.names, migrations, &rules).await
    }

    async fn unprotected_tables(&mut self) -> Result<Vec<UnprotectedTable>, Failure> {
        let relations = catalog::relations(&mut self.db, &self.names).await?;
        Ok(relations.iter().filter_map(|table| table.unprotected(self.shared_tables())).collect())
    }

    async fn move_obstacles(
        &mut self,
        tenant: TenantId,
        to: Placement,
    ) -> Result<Vec<String>, Failure> {
        Mover::new(self, to, tenant).await?.obstacles().await
    }

    async fn conflicts_with_pool(
        &mut self,
        tenant: TenantId,
        pool: &mut Self,
    ) -> Result<Vec<String>, Failure> {
        Mover::new(self, Placement::Pool, tenant).await?.conflicts_with_pool(pool).await
    }

    async fn copy_from(
        &mut self,
        source: &mut Self,
        tenant: TenantId,
        update: &WitnessUpdate,
    ) -> Result<(), Failure> {
        Mover::new(source, self.names.placement, tenant).await?.copy(self, update).await
    }

    async fn erasure_obstacles(&mut self) -> Result<Vec<String>, Failure> {
        rows::erasure_obstacles(self).await
    }

    async fn delete_rows(&mut self, tenant: TenantId) -> Result<(), Failure> {
        rows::delete(&mut self.db, &self.names, tenant).await
    }

    async fn close(self) -> Result<(), Failure> {
        // An error does not matter: the server frees a connection's locks however it ends.
        self.db.close().await.ok();
        Ok(())
    }
}

/// Runs one or more statements. The caller must have quoted every name and value in `sql`. An
/// error's message starts with `context`.
async fn run(db: &mut PgConnection, sql: impl Into<String>, context: &str) -> Result<(), Failure> {
    db.execute(AssertSqlSafe(sql.into())).await.sql_context(context)?;
    Ok(())
}

/// Runs `SELECT count(*) FROM {from}`. `from` may include a `WHERE` clause.
async fn count(db: &mut PgConnection, from: &str) -> Result<i64, Failure> {
    let sql = AssertSqlSafe(format!("SELECT count(*) FROM {from}"));
    sqlx::query_scalar(sql).fetch_one(db).await.sql_context("cannot count rows")
}
