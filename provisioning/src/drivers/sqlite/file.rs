//! Opens, creates and removes one SQLite file, and finds out who created it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use foundation::outbox::Failure;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, Executor, SqliteConnection};

use crate::drivers::migrations::AppliedMigration;
use crate::drivers::sql::SqlContext;

/// The row of `tenantry_resource`, which proves that Tenantry created a file for one instance.
#[derive(PartialEq, sqlx::FromRow)]
pub struct OwnerMarker {
    /// The instance's id in the registry.
    pub id: String,
    /// The installation's id and the resource's name.
    #[sqlx(rename = "maker")]
    pub namespace: String,
}

#[derive(PartialEq)]
pub enum FileOwner {
    /// The file has no tables, as after a crash during its creation.
    Empty,
    /// Tenantry created the file, but perhaps for another instance or installation.
    Tenantry(OwnerMarker),
    /// The file is someone else's database, or is not a database.
    Foreign,
}

pub struct File {
    pub db: SqliteConnection,
    pub path: PathBuf,
}

impl File {
    /// Returns `None` if there is no such file.
    pub async fn open(path: &Path) -> Result<Option<Self>, Failure> {
        if !path.is_file() {
            return Ok(None);
        }
        Self::connect(path, SqliteConnectOptions::new()).await.map(Some)
    }

    async fn connect(path: &Path, options: SqliteConnectOptions) -> Result<Self, Failure> {
        let options = options
            .filename(path)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(10))
            .disable_statement_logging();
        let db = options.connect().await.sql_context(&path.display().to_string())?;
        Ok(Self { db, path: path.into() })
    }

    /// Creates the file with `marker`. Does nothing if the file already has that marker, and fails
    /// if it has any other contents.
    pub async fn create(path: &Path, marker: &OwnerMarker) -> Result<(), Failure> {
        let location = path.display().to_string();
        tokio::fs::create_dir_all(path.with_file_name("")).await.map_err(|error| {
            Failure::permanent(format!("cannot make the folder of {location}: {error}"))
        })?;

        let options = SqliteConnectOptions::new().create_if_missing(true);
        let mut file = Self::connect(path, options).await?;
        match file.owner().await? {
            FileOwner::Empty => file.initialize(marker).await.sql_context(&location)?,
            FileOwner::Tenantry(found) if found == *marker => {}
            _ => {
                let problem = "exists and was not made for this resource; move it away, then retry";
                return Err(Failure::permanent(format!("{location} {problem}")));
            }
        }
        file.close().await
    }

    pub async fn owner(&mut self) -> Result<FileOwner, Failure> {
        let location = self.path.display().to_string();
        let names = sqlx::query_scalar::<_, String>("SELECT name FROM sqlite_schema");
        let names = match names.fetch_all(&mut self.db).await {
            Err(sqlx::Error::Database(error)) if error.message().contains("not a database") => {
                return Ok(FileOwner::Foreign);
            }
            names => names.sql_context(&location)?,
        };
        if !names.iter().any(|name| name == "tenantry_resource") {
            return Ok(if names.is_empty() { FileOwner::Empty } else { FileOwner::Foreign });
        }

        let marker = sqlx::query_as("SELECT id, maker FROM tenantry_resource")
            .fetch_one(&mut self.db)
            .await
            .sql_context(&location)?;
        Ok(FileOwner::Tenantry(marker))
    }

    /// Creates Tenantry's own tables in an empty file, and writes the marker.
    async fn initialize(&mut self, marker: &OwnerMarker) -> sqlx::Result<()> {
        self.db.execute("PRAGMA journal_mode = WAL").await?;
        let mut tx = self.db.begin_with("BEGIN IMMEDIATE").await?;
        tx.execute(
            "CREATE TABLE tenantry_resource (id TEXT NOT NULL, maker TEXT NOT NULL);
             CREATE TABLE tenantry_migrations (number INTEGER PRIMARY KEY, checksum TEXT NOT NULL);
             CREATE TABLE tenantry_fences (tenant PRIMARY KEY)",
        )
        .await?;
        let insert = sqlx::query("INSERT INTO tenantry_resource VALUES ($1, $2)");
        tx.execute(insert.bind(&marker.id).bind(&marker.namespace)).await?;
        tx.commit().await
    }

    pub async fn applied_migrations(&mut self) -> Result<Vec<AppliedMigration>, Failure> {
        let applied = sqlx::query_as("SELECT number, checksum FROM tenantry_migrations ORDER BY 1");
        applied.fetch_all(&mut self.db).await.sql_context("cannot read the applied migrations")
    }

    pub async fn close(self) -> Result<(), Failure> {
        self.db.close().await.sql_context(&self.path.display().to_string())
    }

    /// Deletes the file and its journals. The main file is deleted last, because after a crash only
    /// its marker can prove that the other files are ours.
    pub async fn remove(self) -> Result<(), Failure> {
        let path = self.path.clone();
        self.close().await?;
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
}
