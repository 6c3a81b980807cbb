//! One SQLite file: whose it is, which migrations it has, and its removal.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use foundation::outbox::Failure;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, Executor, SqliteConnection};

use crate::drivers::sql::Doing;

/// The proof, inside a file, of what it was made for.
#[derive(PartialEq, sqlx::FromRow)]
pub struct Mark {
    pub id: String,
    pub maker: String,
}

#[derive(PartialEq)]
pub enum Owner {
    /// The file is empty.
    Nobody,
    Marked(Mark),
    Stranger,
}

pub struct File {
    pub db: SqliteConnection,
    pub path: PathBuf,
}

impl File {
    /// `None` if there is no such file.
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
        let db = options.connect().await.doing(&path.display().to_string())?;
        Ok(Self { db, path: path.into() })
    }

    /// Makes and marks the file, unless it exists with this mark.
    pub async fn create(path: &Path, mark: &Mark) -> Result<(), Failure> {
        let place = path.display().to_string();
        (tokio::fs::create_dir_all(path.with_file_name("")).await).map_err(|error| {
            Failure::permanent(format!("cannot make the folder of {place}: {error}"))
        })?;
        let options = SqliteConnectOptions::new().create_if_missing(true);
        let mut file = Self::connect(path, options).await?;
        match file.owner().await? {
            Owner::Nobody => file.mark(mark).await.doing(&place)?,
            Owner::Marked(found) if found == *mark => {}
            _ => {
                let what = "exists and was not made for this resource; move it away, then retry";
                return Err(Failure::permanent(format!("{place} {what}")));
            }
        }
        file.close().await
    }

    pub async fn owner(&mut self) -> Result<Owner, Failure> {
        let place = self.path.display().to_string();
        let names = sqlx::query_scalar::<_, String>("SELECT name FROM sqlite_schema");
        let names = match names.fetch_all(&mut self.db).await {
            Err(sqlx::Error::Database(e)) if e.message().contains("not a database") => {
                return Ok(Owner::Stranger);
            }
            names => names.doing(&place)?,
        };
        if !names.iter().any(|name| name == "tenantry_resource") {
            return Ok(if names.is_empty() { Owner::Nobody } else { Owner::Stranger });
        }
        let mark =
            sqlx::query_as("SELECT id, maker FROM tenantry_resource").fetch_one(&mut self.db);
        mark.await.map(Owner::Marked).doing(&place)
    }

    async fn mark(&mut self, mark: &Mark) -> sqlx::Result<()> {
        self.db.execute("PRAGMA journal_mode = WAL").await?;
        let mut tx = self.db.begin_with("BEGIN IMMEDIATE").await?;
        tx.execute(
            "CREATE TABLE tenantry_resource (id TEXT NOT NULL, maker TEXT NOT NULL);
             CREATE TABLE tenantry_migrations (number INTEGER PRIMARY KEY, checksum TEXT NOT NULL);
             CREATE TABLE tenantry_fences (tenant PRIMARY KEY)",
        )
        .await?;
        let insert = sqlx::query("INSERT INTO tenantry_resource VALUES ($1, $2)");
        tx.execute(insert.bind(&mark.id).bind(&mark.maker)).await?;
        tx.commit().await
    }

    pub async fn applied(&mut self) -> Result<Vec<(i64, String)>, Failure> {
        let applied = sqlx::query_as("SELECT number, checksum FROM tenantry_migrations ORDER BY 1");
        applied.fetch_all(&mut self.db).await.doing("cannot read the applied migrations")
    }

    pub async fn close(self) -> Result<(), Failure> {
        self.db.close().await.doing(&self.path.display().to_string())
    }

    /// The main file goes last, since it is the proof that the others are ours.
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
