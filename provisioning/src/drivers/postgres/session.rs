//! One piece of work on the server: making, opening and destroying its instances.

use std::sync::Arc;

use async_trait::async_trait;
use foundation::outbox::Failure;
use foundation::secrets::random_token;
use tokio::sync::OwnedSemaphorePermit;
use url::Url;

use super::place::Place;
use super::server::Server;
use super::{PostgresDatabase, Settings, address};
use crate::drivers::database::{Found, Session};
use crate::drivers::{Instance, Report};

pub struct PostgresSession {
    server: Server,
    settings: Arc<Settings>,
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

    fn place(&self, instance: &Instance) -> Place {
        self.settings.maker.place(instance.home, instance.placement)
    }

    fn describe(&self, place: &Place, password: &str) -> Report {
        Report {
            outputs: Some(place.outputs(&self.settings.url)),
            secrets: Some(place.secrets(&self.settings.url, password)),
            ..Report::default()
        }
    }
}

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
        let Some(change) = address::Change::of(instance, &self.settings) else { return Ok(()) };
        let place = self.place(instance);
        change.require_absent(self.server.state(&place).await?.has_remains)
    }

    async fn compare_addresses(&mut self, instance: &Instance) -> Result<(), Failure> {
        let Some(change) = address::Change::of(instance, &self.settings) else { return Ok(()) };
        let place = self.place(instance);
        change.compare(&mut self.server, &place).await
    }

    async fn follow_address(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let Some(change) = address::Change::of(instance, &self.settings) else {
            return Ok(Report::default());
        };
        let place = self.place(instance);
        change.leave_old_copy(&mut self.server, &place).await?;
        // Setting the password again covers a copy that was made without roles' passwords.
        self.create(instance).await
    }

    async fn create(&mut self, instance: &Instance) -> Result<Report, Failure> {
        let place = self.place(instance);
        let password = known_password(instance).unwrap_or_else(random_token);
        self.server.create(&place, &password).await?;
        self.server.install_extensions(&place, &self.settings.config.extensions).await?;
        Ok(self.describe(&place, &password))
    }

    async fn open(&mut self, instance: &Instance) -> Result<Option<PostgresDatabase>, Failure> {
        let place = self.place(instance);
        if !self.server.state(&place).await?.has_data {
            return Ok(None);
        }
        let db = self.server.enter(&place).await?;
        let settings = self.settings.clone();
        Ok(Some(PostgresDatabase { db, place, sharer: instance.sharer(), settings }))
    }

    async fn exists(&mut self, instance: &Instance) -> Result<bool, Failure> {
        let place = self.place(instance);
        let state = self.server.state(&place).await?;
        // A half that is left counts after teardown, but not as a resource to use.
        Ok(if instance.is_leaving { state.has_remains } else { state.is_whole })
    }

    async fn destroy(&mut self, instance: &Instance) -> Result<(), Failure> {
        let place = self.place(instance);
        self.server.destroy(&place).await
    }

    async fn list(&mut self) -> Result<Vec<Found>, Failure> {
        let places = self.server.places().await?;
        let describe = |place: &Place| Found {
            id: place.id,
            placement: place.placement,
            location: place.to_string(),
            outputs: place.outputs(&self.settings.url),
            named_after: None,
        };
        Ok(places.iter().map(describe).collect())
    }
}
