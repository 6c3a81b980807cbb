//! The `sqlite` driver: a file per silo, or one pooled file. The files are on one node's disk.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use foundation::TenantId;
use foundation::outbox::Failure;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, SqliteConnection};

use super::migrations::Migrations;
use super::{Driver, Made, Target, quote, sql_failure};
use crate::{Resource, ResourceConfig, Values};

pub struct Sqlite {
    folder: PathBuf,
    migrations: Option<PathBuf>,
}

#[derive(PartialEq)]
enum Owner {
    /// The file is empty.
    Nobody,
    ThisResource,
    SomeoneElse,
}

impl Sqlite {
    pub fn new(config: &ResourceConfig) -> Self {
        Self { folder: config.folder.clone(), migrations: config.migrations.clone() }
    }

    /// A file stays where it was made, even if the configured folder changes.
    fn path(&self, resource: &Resource) -> PathBuf {
        match (resource.outputs.get("path").and_then(|path| path.as_str()), resource.tenant_id) {
            (Some(path), _) => path.into(),
            (None, Some(tenant)) => self.folder.join(format!("{tenant}.db")),
            (None, None) => self.folder.join("pool.db"),
        }
    }
}

#[async_trait]
impl Driver for Sqlite {
    async fn version(&self) -> Result<String, Failure> {
        Ok(Migrations::read(self.migrations.as_ref()).await?.version())
    }

    async fn provision(&self, target: &Target<'_>) -> Result<Made, Failure> {
        let migrations = Migrations::read(self.migrations.as_ref()).await?;
        let path = self.path(target.resource);
        let failure = |error| sql_failure(&path.display().to_string(), &error);
        if target.resource.is_usable() && !path.exists() {
            return Err(Failure::permanent(format!("{} is missing", path.display())));
        }
        tokio::fs::create_dir_all(&self.folder).await.map_err(|error| {
            Failure::permanent(format!("cannot create {}: {error}", self.folder.display()))
        })?;
        let mut db = open(&path).await.map_err(failure)?;
        let migrated = match claim(&mut db, target.resource).await {
            Ok(true) => migrate(&mut db, &migrations).await,
            Ok(false) => Err(Failure::permanent(format!(
                "{} exists and was not made for this resource; move it away, then retry",
                path.display()
            ))),
            Err(error) => Err(failure(error)),
        };
        migrated.and(db.close().await.map_err(failure))?;
        let outputs = Values::from_iter([("path".to_owned(), path.to_string_lossy().into())]);
        Ok(Made { version: migrations.version(), outputs })
    }

    async fn deprovision(&self, target: &Target<'_>) -> Result<(), Failure> {
        let path = self.path(target.pool.unwrap_or(target.resource));
        let failure = |error| sql_failure(&path.display().to_string(), &error);
        if !path.is_file() {
            return Ok(());
        }
        let mut db = open(&path).await.map_err(failure)?;
        let is_ours = match target.pool.and(target.resource.tenant_id) {
            Some(tenant) => delete_rows(&mut db, tenant).await.map(|()| false),
            None => owner(&mut db, target.resource).await.map(|owner| owner != Owner::SomeoneElse),
        };
        db.close().await.map_err(failure)?;
        if is_ours.map_err(failure)? { remove_files(&path).await } else { Ok(()) }
    }
}

async fn open(path: &Path) -> sqlx::Result<SqliteConnection> {
    let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
    let options =
        options.synchronous(SqliteSynchronous::Full).busy_timeout(Duration::from_secs(10));
    options.disable_statement_logging().connect().await
}

async fn owner(db: &mut SqliteConnection, resource: &Resource) -> sqlx::Result<Owner> {
    let tables: Vec<String> =
        sqlx::query_scalar("SELECT name FROM sqlite_schema").fetch_all(&mut *db).await?;
    if !tables.iter().any(|name| name == "tenantry_resource") {
        return Ok(if tables.is_empty() { Owner::Nobody } else { Owner::SomeoneElse });
    }
    let id: String = sqlx::query_scalar("SELECT id FROM tenantry_resource").fetch_one(db).await?;
    Ok(if id == resource.id.to_string() { Owner::ThisResource } else { Owner::SomeoneElse })
}

/// Marks an empty file as this resource's. Gives false for a file that is someone else's.
async fn claim(db: &mut SqliteConnection, resource: &Resource) -> sqlx::Result<bool> {
    let owner = owner(db, resource).await?;
    if owner == Owner::Nobody {
        db.execute("PRAGMA journal_mode = WAL").await?;
        let mut tx = db.begin_with("BEGIN IMMEDIATE").await?;
        tx.execute(
            "CREATE TABLE tenantry_resource (id TEXT NOT NULL);
             CREATE TABLE tenantry_migrations (number INTEGER PRIMARY KEY, checksum TEXT NOT NULL)",
        )
        .await?;
        let mark = sqlx::query("INSERT INTO tenantry_resource VALUES ($1)");
        tx.execute(mark.bind(resource.id.to_string())).await?;
        tx.commit().await?;
    }
    Ok(owner != Owner::SomeoneElse)
}

/// Applies each pending migration in a transaction of its own.
async fn migrate(db: &mut SqliteConnection, migrations: &Migrations) -> Result<(), Failure> {
    let failure = |error| sql_failure("cannot read the applied migrations", &error);
    // Rebuilding a table, SQLite's way to alter one, would cascade deletes to its children.
    db.execute("PRAGMA foreign_keys = OFF").await.map_err(failure)?;
    let applied = sqlx::query_as("SELECT number, checksum FROM tenantry_migrations");
    for migration in migrations.pending(&applied.fetch_all(&mut *db).await.map_err(failure)?)? {
        let failure = |error| sql_failure(&migration.file, &error);
        let mut tx = db.begin_with("BEGIN IMMEDIATE").await.map_err(failure)?;
        tx.execute(AssertSqlSafe(migration.sql.as_str())).await.map_err(failure)?;
        let record = sqlx::query("INSERT INTO tenantry_migrations VALUES ($1, $2)");
        tx.execute(record.bind(migration.number).bind(&migration.checksum))
            .await
            .map_err(failure)?;
        tx.commit().await.map_err(failure)?;
    }
    Ok(())
}

/// Deletes the tenant's rows from every table with a `tenant_id`, be it text or 16 bytes.
async fn delete_rows(db: &mut SqliteConnection, tenant: TenantId) -> sqlx::Result<()> {
    let mut tx = db.begin_with("BEGIN IMMEDIATE").await?;
    tx.execute("PRAGMA defer_foreign_keys = ON").await?;
    let tables = sqlx::query_scalar::<_, String>(
        "SELECT t.name FROM sqlite_schema t JOIN pragma_table_info(t.name) c
         WHERE t.type = 'table' AND lower(c.name) = 'tenant_id'",
    );
    for table in tables.fetch_all(&mut *tx).await? {
        let sql = format!("DELETE FROM {} WHERE tenant_id IN ($1, upper($1), $2)", quote(&table));
        tx.execute(sqlx::query(AssertSqlSafe(sql)).bind(tenant.to_string()).bind(tenant)).await?;
    }
    tx.commit().await
}

/// The main file goes last, since it is the proof that the others are ours.
async fn remove_files(path: &Path) -> Result<(), Failure> {
    for suffix in ["-wal", "-shm", "-journal", ""] {
        let file = format!("{}{suffix}", path.display());
        if let Err(error) = tokio::fs::remove_file(&file).await
            && error.kind() != ErrorKind::NotFound
        {
            return Err(Failure::permanent(format!("cannot remove {file}: {error}")));
        }
    }
    Ok(())
}
