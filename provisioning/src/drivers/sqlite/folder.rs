//! The folder that holds a resource's SQLite files: how they are named, and which of them are ours.
//!
//! A file is ours if it contains an [`OwnerMarker`] for this installation and resource. Tenantry
//! never opens another file as an instance, and deletes one only if it has no tables at all.

use std::path::{Path, PathBuf};

use async_trait::async_trait;
use foundation::Context;
use foundation::outbox::Failure;
use sqlx::Connection;
use tenants::Placement;

use super::file::{File, FileOwner, OwnerMarker};
use super::{SqliteDatabase, write_block};
use crate::drivers::database::{DiscoveredInstance, Session};
use crate::drivers::sql::SqlContext;
use crate::drivers::{Instance, Report};
use crate::{ResourceConfig, ResourceId, Values};

/// The file that tenants share is `pool.db`.
const POOL_FILE_STEM: &str = "pool";

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
    shared_tables: Vec<String>,
    /// The installation's id and the resource's name, as each file's marker has them.
    namespace: String,
}

impl Folder {
    pub fn new(cx: &Context, name: &str, config: &ResourceConfig) -> Self {
        Self {
            path: config.folder.clone(),
            shared_tables: config.shared_tables.clone(),
            namespace: format!("{} {name}", cx.installation),
        }
    }

    fn marker(&self, id: ResourceId) -> OwnerMarker {
        OwnerMarker { id: id.to_string(), namespace: self.namespace.clone() }
    }

    /// The path of the instance's file.
    ///
    /// An existing instance keeps the path in the registry, even if the config's `folder` changes.
    /// A new one is `TENANT.db`. If an older copy that is still kept has that name, it is
    /// `TENANT.INSTANCE.db`.
    async fn path_of(&self, instance: &Instance) -> Result<PathBuf, Failure> {
        if let Some(path) = registered_path(instance) {
            return Ok(path);
        }
        let stem =
            instance.tenant_id.map_or(POOL_FILE_STEM.to_owned(), |tenant| tenant.to_string());
        let short_path = self.path.join(format!("{stem}.db"));
        let long_path = self.path.join(format!("{stem}.{}.db", instance.storage_id));
        let is_taken =
            self.instance_id_in(&short_path).await?.is_some_and(|id| id != instance.storage_id);
        Ok(if is_taken || long_path.exists() { long_path } else { short_path })
    }

    /// The id in a file's marker, if the file exists and belongs to this resource.
    async fn instance_id_in(&self, path: &Path) -> Result<Option<ResourceId>, Failure> {
        let Some(mut file) = File::open(path).await? else { return Ok(None) };
        let owner = file.owner().await?;
        file.close().await?;
        Ok(match owner {
            FileOwner::Tenantry(marker) if marker.namespace == self.namespace => {
                marker.id.parse().ok()
            }
            _ => None,
        })
    }

    /// The instance's path in the config's `folder`, if its file has been moved there from the path
    /// in the registry.
    async fn moved_path(&self, instance: &Instance) -> Result<Option<PathBuf>, Failure> {
        let Some(registered) = registered_path(instance) else { return Ok(None) };
        let candidate = self.path.join(registered.file_name().unwrap_or_default());
        let has_moved = candidate != registered
            && self.instance_id_in(&registered).await? != Some(instance.storage_id)
            && self.instance_id_in(&candidate).await? == Some(instance.storage_id);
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

    /// No lock is needed. Only one node uses the files, and it runs a resource's jobs in order.
    async fn lock(&mut self, _instance: &Instance) -> Result<(), Failure> {
        Ok(())
    }

    async fn require_registered_address(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(path) = self.moved_path(instance).await? else { return Ok(()) };
        Err(Failure::permanent(format!(
            "its file is now {}, but the registry hands out {}; run \
             `tenantry reconcile --update-registry`",
            path.display(),
            registered_path(instance).unwrap_or_default().display()
        )))
    }

    /// There are never two copies to compare: a file counts as moved only if it is gone from its
    /// old path.
    async fn compare_addresses(&mut self, _instance: &Instance) -> Result<(), Failure> {
        Ok(())
    }

    async fn switch_address(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let path = self.moved_path(instance).await?;
        Ok(Report { outputs: path.as_deref().map(outputs), ..Report::default() })
    }

    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let path = self.path_of(instance).await?;
        File::create(&path, &self.marker(instance.id)).await?;
        Ok(Report { outputs: Some(outputs(&path)), ..Report::default() })
    }

    async fn open(&mut self, instance: &Instance) -> Result<Option<SqliteDatabase>, Failure> {
        let Some(mut file) = File::open(&self.path_of(instance).await?).await? else {
            return Ok(None);
        };
        if file.owner().await? != FileOwner::Tenantry(self.marker(instance.storage_id)) {
            file.close().await?;
            return Ok(None);
        }
        Ok(Some(SqliteDatabase {
            file,
            is_pool: instance.placement == Placement::Pool,
            pool_tenant: instance.pool_tenant(),
            shared_tables: self.shared_tables.clone(),
        }))
    }

    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure> {
        let path = self.path_of(instance).await?;
        Ok(self.instance_id_in(&path).await? == Some(instance.storage_id))
    }

    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(mut file) = File::open(&self.path_of(instance).await?).await? else {
            return Ok(());
        };
        match file.owner().await? {
            FileOwner::Empty => {}
            // A service may still have the file open. After the deletion, its writes would succeed
            // and then be lost, so they are blocked first.
            FileOwner::Tenantry(marker) if marker == self.marker(instance.storage_id) => {
                let context = "cannot block writes";
                let mut tx = file.db.begin_with("BEGIN IMMEDIATE").await.sql_context(context)?;
                write_block::set(&mut tx, None).await?;
                tx.commit().await.sql_context(context)?;
            }
            FileOwner::Tenantry(_) | FileOwner::Foreign => return file.close().await,
        }
        file.remove().await
    }

    async fn list(&mut self) -> Result<Vec<DiscoveredInstance>, Failure> {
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
            // A file that cannot be read is skipped, because nothing proves that it is ours.
            let Ok(Some(id)) = self.instance_id_in(&path).await else { continue };
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let stem = name.split('.').next().unwrap_or_default();
            found.push(DiscoveredInstance {
                id,
                placement: if stem == POOL_FILE_STEM { Placement::Pool } else { Placement::Silo },
                named_after: stem.parse().ok(),
                location: path.display().to_string(),
                outputs: outputs(&path),
            });
        }
        Ok(found)
    }
}
