//! The folder that holds a resource's files: their names, and which of them are ours.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use foundation::Context;
use foundation::outbox::Failure;
use sqlx::Connection;
use tenants::Placement;

use super::file::{File, Mark, Owner};
use super::{SqliteDatabase, write_block};
use crate::drivers::database::{Found, Session};
use crate::drivers::sql::Doing;
use crate::drivers::{Instance, Report};
use crate::{ResourceConfig, ResourceId, Values};

const POOL: &str = "pool";

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
    shared_tables: Vec<String>,
    /// The installation and the resource's name, as written into each file.
    maker: String,
}

impl Folder {
    pub fn new(cx: &Context, name: &str, config: &ResourceConfig) -> Self {
        Self {
            path: config.folder.clone(),
            shared_tables: config.shared_tables.clone(),
            maker: format!("{} {name}", cx.installation),
        }
    }

    fn mark(&self, id: ResourceId) -> Mark {
        Mark { id: id.to_string(), maker: self.maker.clone() }
    }

    /// A file stays where it was made, even if the configured folder changes. A new one is named
    /// after its tenant, and also after its own id if a retained file has the plain name.
    async fn path_of(&self, instance: &Instance) -> Result<PathBuf, Failure> {
        if let Some(path) = registered_path(instance) {
            return Ok(path);
        }
        let stem = instance.tenant_id.map_or(POOL.to_owned(), |tenant| tenant.to_string());
        let plain = self.path.join(format!("{stem}.db"));
        let longer = self.path.join(format!("{stem}.{}.db", instance.home));
        let is_taken = self.id_in(&plain).await?.is_some_and(|id| id != instance.home);
        Ok(if is_taken || longer.exists() { longer } else { plain })
    }

    /// The instance that a file holds, if it is one of this resource's.
    async fn id_in(&self, path: &Path) -> Result<Option<ResourceId>, Failure> {
        let Some(mut file) = File::open(path).await? else { return Ok(None) };
        let owner = file.owner().await?;
        file.close().await?;
        Ok(match owner {
            Owner::Marked(mark) if mark.maker == self.maker => mark.id.parse().ok(),
            _ => None,
        })
    }

    /// Where the instance is in the configured folder, if it is no longer where it was made.
    async fn new_path(&self, instance: &Instance) -> Result<Option<PathBuf>, Failure> {
        let Some(registered) = registered_path(instance) else { return Ok(None) };
        let candidate = self.path.join(registered.file_name().unwrap_or_default());
        let has_moved = candidate != registered
            && self.id_in(&registered).await? != Some(instance.home)
            && self.id_in(&candidate).await? == Some(instance.home);
        Ok(has_moved.then_some(candidate))
    }
}

fn registered_path(instance: &Instance) -> Option<PathBuf> {
    instance.outputs.get("path")?.as_str().map(PathBuf::from)
}

fn outputs(path: &Path) -> Values {
    Values::from_iter([("path".to_owned(), path.to_string_lossy().into())])
}

#[async_trait]
impl Session for Folder {
    type Database = SqliteDatabase;

    /// The files have one node, whose jobs for a resource run one at a time.
    async fn lock(&mut self, _instance: &Instance) -> Result<(), Failure> {
        Ok(())
    }

    async fn require_registered_address(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(path) = self.new_path(instance).await? else { return Ok(()) };
        Err(Failure::permanent(format!(
            "its file is now {}, but the registry hands out {}; run \
             `tenantry reconcile --update-registry`",
            path.display(),
            registered_path(instance).unwrap_or_default().display()
        )))
    }

    /// A file is followed only if there is none left where it was made.
    async fn compare_addresses(&mut self, _instance: &Instance) -> Result<(), Failure> {
        Ok(())
    }

    async fn follow_address(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let path = self.new_path(instance).await?;
        Ok(Report { outputs: path.as_deref().map(outputs), ..Report::default() })
    }

    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let path = self.path_of(instance).await?;
        File::create(&path, &self.mark(instance.id)).await?;
        Ok(Report { outputs: Some(outputs(&path)), ..Report::default() })
    }

    async fn open(&mut self, instance: &Instance) -> Result<Option<SqliteDatabase>, Failure> {
        let Some(mut file) = File::open(&self.path_of(instance).await?).await? else {
            return Ok(None);
        };
        if file.owner().await? != Owner::Marked(self.mark(instance.home)) {
            file.close().await?;
            return Ok(None);
        }
        Ok(Some(SqliteDatabase {
            file,
            is_pool: instance.placement == Placement::Pool,
            sharer: instance.sharer(),
            shared_tables: self.shared_tables.clone(),
        }))
    }

    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure> {
        let path = self.path_of(instance).await?;
        Ok(self.id_in(&path).await? == Some(instance.home))
    }

    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(mut file) = File::open(&self.path_of(instance).await?).await? else {
            return Ok(());
        };
        match file.owner().await? {
            Owner::Nobody => {}
            // A service may still have the file open, and must not go on writing to it.
            Owner::Marked(mark) if mark == self.mark(instance.home) => {
                let doing = "cannot block writes";
                let mut tx = file.db.begin_with("BEGIN IMMEDIATE").await.doing(doing)?;
                write_block::set(&mut tx, None).await?;
                tx.commit().await.doing(doing)?;
            }
            Owner::Marked(_) | Owner::Stranger => return file.close().await,
        }
        file.remove().await
    }

    async fn list(&mut self) -> Result<Vec<Found>, Failure> {
        let unreadable = |error| {
            Failure::permanent(format!("cannot read the folder {}: {error}", self.path.display()))
        };
        let mut found = Vec::new();
        if !self.path.exists() {
            return Ok(found);
        }
        for entry in self.path.read_dir().map_err(unreadable)? {
            let path = entry.map_err(unreadable)?.path();
            if path.extension() != Some("db".as_ref()) {
                continue;
            }
            // A file that cannot be opened cannot be shown to be ours.
            let Ok(Some(id)) = self.id_in(&path).await else { continue };
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let stem = name.split('.').next().unwrap_or_default();
            found.push(Found {
                id,
                placement: if stem == POOL { Placement::Pool } else { Placement::Silo },
                named_after: stem.parse().ok(),
                location: path.display().to_string(),
                outputs: outputs(&path),
            });
        }
        Ok(found)
    }
}
