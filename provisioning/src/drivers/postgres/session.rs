//! A session on a PostgreSQL server, which creates, opens and destroys a resource's instances.

use std::sync::Arc;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::secrets::random_token;
use tokio::sync::OwnedSemaphorePermit;
use url::Url;

use super::address::AddressChange;
use super::names::DatabaseNames;
use super::server::Server;
use super::{PostgresDatabase, Settings};
use crate::drivers::database::{DiscoveredInstance, Session};
use crate::drivers::{Instance, Report};

pub struct PostgresSession {
    server: Server,
    settings: Arc<Settings>,
    /// Counts towards the resource's limit on sessions until this session is dropped.
    _permit: OwnedSemaphorePermit,
}

impl PostgresSession {
    pub(super) fn new(
        server: Server,
        settings: Arc<Settings>,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        Self { server, settings, _permit: permit }
    }

    fn names(&self, instance: &Instance) -> DatabaseNames {
        self.settings.namespace.names(instance.storage_id, instance.placement)
    }

    fn connection_report(&self, names: &DatabaseNames, password: &str) -> Report {
        Report {
            outputs: Some(names.outputs(&self.settings.url)),
            secrets: Some(names.secrets(&self.settings.url, password)),
            ..Report::default()
        }
    }
}

/// The password in the `url` secret that the registry has for the instance.
fn known_password(instance: &Instance) -> Option<String> {
    let url = Url::parse(instance.secrets.get("url")?.as_str()?).ok()?;
    url.password().map(str::to_owned)
}

#[async_trait]
impl Session for PostgresSession {
    type Database = PostgresDatabase;

    async fn lock(&mut self, instance: &Instance) -> Result<(), Failure> {
        self.server.lock(&format!("{} {:?}", instance.name, instance.tenant_id)).await
    }

    async fn require_registered_address(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(change) = AddressChange::detect(instance, &self.settings) else { return Ok(()) };
        let names = self.names(instance);
        change.require_absent(self.server.state(&names).await?.has_roles)
    }

    async fn compare_addresses(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(change) = AddressChange::detect(instance, &self.settings) else { return Ok(()) };
        let names = self.names(instance);
        change.compare(&mut self.server, &names).await
    }

    async fn switch_address(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let Some(change) = AddressChange::detect(instance, &self.settings) else {
            return Ok(Report::default());
        };
        let names = self.names(instance);
        change.block_and_compare(&mut self.server, &names).await?;
        // This sets the password again, in case the server was copied without its roles' passwords.
        self.create(instance).await
    }

    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let names = self.names(instance);
        let password = known_password(instance).unwrap_or_else(random_token);
        self.server.create(&names, &password).await?;
        self.server.install_extensions(&names, &self.settings.config.extensions).await?;
        Ok(self.connection_report(&names, &password))
    }

    async fn open(&mut self, instance: &Instance) -> Result<Option<PostgresDatabase>, Failure> {
        let names = self.names(instance);
        if !self.server.state(&names).await?.has_data {
            return Ok(None);
        }
        let db = self.server.connect_as_owner(&names).await?;
        let settings = self.settings.clone();
        Ok(Some(PostgresDatabase { db, names, pool_tenant: instance.pool_tenant(), settings }))
    }

    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure> {
        let names = self.names(instance);
        let state = self.server.state(&names).await?;
        // After a teardown, even a leftover role counts. Otherwise the instance must be usable.
        Ok(if instance.is_deprovisioning { state.has_roles } else { state.is_complete })
    }

    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure> {
        let names = self.names(instance);
        self.server.destroy(&names).await
    }

    async fn list(&mut self) -> Result<Vec<DiscoveredInstance>, Failure> {
        let instances = self.server.list_instances().await?;
        let describe = |names: &DatabaseNames| DiscoveredInstance {
            id: names.id,
            placement: names.placement,
            location: names.to_string(),
            outputs: names.outputs(&self.settings.url),
            named_after: None,
        };
        Ok(instances.iter().map(describe).collect())
    }
}
