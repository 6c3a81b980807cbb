//! A resource's SQL migrations. They are read at each use, so a mended file needs no restart.

use std::path::{Path, PathBuf};

use foundation::outbox::Failure;
use foundation::secrets::sha256;

const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

pub struct Migration {
    pub number: i64,
    pub file: String,
    pub sql: String,
    /// The same whichever line endings a checkout has.
    pub checksum: String,
}

/// In order of their numbers.
pub struct Migrations(Vec<Migration>);

impl Migrations {
    pub async fn read(folder: Option<&PathBuf>) -> Result<Self, Failure> {
        let Some(folder) = folder.cloned() else { return Ok(Self(Vec::new())) };
        let read = tokio::task::spawn_blocking(move || read_folder(&folder)).await;
        read.map_err(Failure::transient)?.map(Self).map_err(Failure::permanent)
    }

    /// The highest number.
    pub fn version(&self) -> String {
        self.0.last().map_or(0, |migration| migration.number).to_string()
    }

    /// Those that a database lacks, given the numbers and checksums of those it has.
    pub fn pending(&self, applied: &[(i64, String)]) -> Result<Vec<&Migration>, Failure> {
        for (number, checksum) in applied {
            let problem = match self.0.iter().find(|migration| migration.number == *number) {
                None => format!("migration {number} was applied here but is not in the folder"),
                Some(Migration { file, checksum: now, .. }) if now != checksum => {
                    format!("{file} was edited after it was applied; put the change in a new file")
                }
                Some(_) => continue,
            };
            return Err(Failure::permanent(problem));
        }
        let is_pending = |m: &&Migration| applied.iter().all(|(number, _)| *number != m.number);
        let pending: Vec<_> = self.0.iter().filter(is_pending).collect();
        // Otherwise one version could stand for two schemas.
        match (pending.first(), applied.iter().map(|(number, _)| *number).max()) {
            (Some(Migration { number, file, .. }), Some(last)) if *number < last => {
                Err(Failure::permanent(format!(
                    "{file} is numbered below {last}, which has been applied; give it a higher \
                     number"
                )))
            }
            _ => Ok(pending),
        }
    }
}

fn read_folder(folder: &Path) -> Result<Vec<Migration>, String> {
    let unreadable = |error| format!("cannot read {}: {error}", folder.display());
    let mut migrations = Vec::new();
    for entry in folder.read_dir().map_err(unreadable)? {
        let path = entry.map_err(unreadable)?.path();
        let file = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let lower = file.to_lowercase();
        if lower.ends_with(".sql") && !lower.ends_with(".down.sql") && !file.starts_with('.') {
            migrations
                .push(read_file(&path, &file).map_err(|problem| format!("{file}: {problem}"))?);
        }
    }
    migrations.sort_by(|a, b| (a.number, &a.file).cmp(&(b.number, &b.file)));
    match migrations.windows(2).find(|pair| pair[0].number == pair[1].number) {
        Some(pair) => Err(format!("{} and {} have the same number", pair[0].file, pair[1].file)),
        None => Ok(migrations),
    }
}

fn read_file(path: &Path, file: &str) -> Result<Migration, String> {
    let number = file.split(['_', '.']).next().and_then(|digits| digits.parse::<u64>().ok());
    let number =
        number.and_then(|n| n.try_into().ok()).ok_or("must be named like 0001_name.sql")?;
    if path.metadata().map_err(|error| error.to_string())?.len() > MAX_FILE_BYTES {
        return Err("is larger than the limit of 64 MiB".to_owned());
    }
    let sql = foundation::text::decode(&std::fs::read(path).map_err(|error| error.to_string())?)?;
    let checksum = hex::encode(sha256(sql.replace("\r\n", "\n").trim_end()));
    Ok(Migration { number, file: file.to_owned(), sql, checksum })
}
