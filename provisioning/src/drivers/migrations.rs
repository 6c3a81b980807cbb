//! Reads the application's SQL migrations from a resource's `migrations` folder.
//!
//! The files are read again at each use, so fixing a file needs no restart.

use std::path::{Path, PathBuf};

use foundation::outbox::Failure;
use foundation::secrets::sha256;

const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

pub struct Migration {
    pub number: i64,
    pub file: String,
    pub sql: String,
    /// A hash of the SQL that ignores the style of line endings, which differs between checkouts.
    pub checksum: String,
}

/// A row of the `tenantry_migrations` table in a tenant's database.
#[derive(PartialEq, sqlx::FromRow)]
pub struct AppliedMigration {
    pub number: i64,
    pub checksum: String,
}

/// A folder's migrations, sorted by number.
pub struct Migrations(Vec<Migration>);

impl Migrations {
    /// Reads the folder. A resource without a folder has no migrations.
    pub async fn read(folder: Option<&PathBuf>) -> Result<Self, Failure> {
        let Some(folder) = folder.cloned() else { return Ok(Self(Vec::new())) };
        let result = tokio::task::spawn_blocking(move || read_folder(&folder))
            .await
            .map_err(Failure::transient)?;
        result.map(Self).map_err(Failure::permanent)
    }

    /// The resource's version, which is the highest number, or 0 if there are no migrations.
    pub fn version(&self) -> String {
        self.0.last().map_or(0, |migration| migration.number).to_string()
    }

    /// The migrations that a database still needs, given those that it has.
    ///
    /// Fails if the folder contradicts the database's history.
    pub fn pending(&self, applied: &[AppliedMigration]) -> Result<Vec<&Migration>, Failure> {
        for AppliedMigration { number, checksum } in applied {
            let Some(migration) = self.0.iter().find(|migration| migration.number == *number)
            else {
                return Err(Failure::permanent(format!(
                    "migration {number} was applied here but is not in the folder"
                )));
            };
            if migration.checksum != *checksum {
                return Err(Failure::permanent(format!(
                    "{} was edited after it was applied; put the change in a new file",
                    migration.file
                )));
            }
        }

        let is_applied = |number: i64| applied.iter().any(|applied| applied.number == number);
        let pending: Vec<_> =
            self.0.iter().filter(|migration| !is_applied(migration.number)).collect();

        // A version is only the highest number. If a lower number could be added later, one
        // version could mean two different schemas.
        if let Some(first_pending) = pending.first()
            && let Some(last_applied) = applied.iter().map(|applied| applied.number).max()
            && first_pending.number < last_applied
        {
            return Err(Failure::permanent(format!(
                "{} is numbered below {last_applied}, which has been applied; give it a higher \
                 number",
                first_pending.file
            )));
        }
        Ok(pending)
    }
}

fn read_folder(folder: &Path) -> Result<Vec<Migration>, String> {
    let unreadable = |error| format!("cannot read {}: {error}", folder.display());
    let mut migrations = Vec::new();
    for entry in folder.read_dir().map_err(unreadable)? {
        let path = entry.map_err(unreadable)?.path();
        let file = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if is_migration_file(&file) {
            let migration =
                read_file(&path, &file).map_err(|problem| format!("{file}: {problem}"))?;
            migrations.push(migration);
        }
    }

    migrations.sort_by(|a, b| (a.number, &a.file).cmp(&(b.number, &b.file)));
    if let Some(pair) = migrations.windows(2).find(|pair| pair[0].number == pair[1].number) {
        return Err(format!("{} and {} have the same number", pair[0].file, pair[1].file));
    }
    Ok(migrations)
}

/// Hidden files are ignored, and so are the "down" migrations of other migration tools.
fn is_migration_file(name: &str) -> bool {
    let lowercase = name.to_lowercase();
    lowercase.ends_with(".sql") && !lowercase.ends_with(".down.sql") && !name.starts_with('.')
}

fn read_file(path: &Path, file: &str) -> Result<Migration, String> {
    let number = parse_number(file).ok_or("must be named like 0001_name.sql")?;
    if path.metadata().map_err(|error| error.to_string())?.len() > MAX_FILE_BYTES {
        return Err("is larger than the limit of 64 MiB".to_owned());
    }

    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    let sql = foundation::text::decode(&bytes)?;
    let checksum = hex::encode(sha256(sql.replace("\r\n", "\n").trim_end()));
    Ok(Migration { number, file: file.to_owned(), sql, checksum })
}

/// The number at the start of a file's name. It must not be negative.
fn parse_number(file: &str) -> Option<i64> {
    let digits = file.split(['_', '.']).next()?;
    digits.parse::<u64>().ok()?.try_into().ok()
}
