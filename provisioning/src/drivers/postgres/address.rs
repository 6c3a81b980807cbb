//! What happens when `url` leads to another address than the registry hands out for an instance.
//!
//! Applications connect to the address in the registry, and the driver to the one in `url`. If
//! those are two servers, whatever the application wrote since the copy was made is invisible to
//! the driver. So no action runs until the registry follows, and the registry follows only if both
//! addresses are one server, or the two copies are equal, or the operator has given the old one up.

use foundation::outbox::Failure;
use sqlx::PgConnection;
use url::Url;
use uuid::Uuid;

use super::place::{DEFAULT_PORT, Place};
use super::server::Server;
use super::{Settings, catalog, rows, run, write_block};
use crate::drivers::database::Digest;
use crate::drivers::{Instance, sql};

pub struct Change<'a> {
    settings: &'a Settings,
    old_host: String,
    old_port: u16,
}

impl<'a> Change<'a> {
    /// `None` if the registry and the config have the same address.
    pub(super) fn of(instance: &Instance, settings: &'a Settings) -> Option<Self> {
        let old_host = instance.outputs.get("host")?.as_str()?.to_owned();
        let old_port = instance.outputs.get("port")?.as_u64()?.try_into().ok()?;
        let change = Self { settings, old_host, old_port };
        (change.old() != change.new_address()).then_some(change)
    }

    fn old(&self) -> String {
        format!("{}:{}", self.old_host, self.old_port)
    }

    fn new_address(&self) -> String {
        let url = &self.settings.url;
        format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(DEFAULT_PORT))
    }

    fn is_given_up(&self) -> bool {
        self.settings.config.former_servers.contains(&self.old())
    }

    /// Passes only an instance that is known to be on neither server.
    pub fn require_absent(&self, is_on_new_server: bool) -> Result<(), Failure> {
        let old = self.old();
        let new = self.new_address();
        if is_on_new_server {
            return Err(Failure::permanent(format!(
                "the registry hands it out at {old}, but its url now leads to {new}; put the old \
                 url back, or run `tenantry reconcile --update-registry` to compare the two and \
                 hand out the new address"
            )));
        }
        if !self.is_given_up() {
            return Err(Failure::permanent(format!(
                "it was made on {old}, but its url now leads to {new}, which does not have it; \
                 if nothing is left on the first, list that in former_servers"
            )));
        }
        Ok(())
    }

    /// Fails unless the new server has all that the old one has.
    pub async fn compare(&self, new_server: &mut Server, place: &Place) -> Result<(), Failure> {
        let Some(old_server) = self.other_server(new_server, place).await? else { return Ok(()) };
        self.compare_copies(&old_server, new_server, place).await
    }

    /// Blocks writes to the old copy and compares the two. If they are equal the block stays, which
    /// sends applications to look the resource up again.
    pub async fn leave_old_copy(
        &self,
        new_server: &mut Server,
        place: &Place,
    ) -> Result<(), Failure> {
        let Some(old_server) = self.other_server(new_server, place).await? else { return Ok(()) };
        let mut original = old_server.enter(place).await?;
        let was_blocked = write_block::is_set(&mut original, place, None).await?;
        run(&mut original, "BEGIN", "cannot block writes").await?;
        write_block::set(&mut original, place, None).await?;
        run(&mut original, "COMMIT", "cannot block writes").await?;
        let compared = self.compare_copies(&old_server, new_server, place).await;
        if let Err(cause) = &compared
            && !was_blocked
        {
            let lifted = write_block::lift(&mut original, place, None).await;
            lifted.map_err(|failure| sql::after(cause, failure))?;
        }
        compared
    }

    /// The old server, unless it is given up, lacks the place, or is the new one renamed.
    async fn other_server(
        &self,
        new_server: &mut Server,
        place: &Place,
    ) -> Result<Option<Server>, Failure> {
        if !new_server.state(place).await?.has_data {
            let new = self.new_address();
            return Err(Failure::permanent(format!("{place} has not been copied to {new}")));
        }
        if self.is_given_up() {
            return Ok(None);
        }
        let connecting = Server::connect(&self.old_url()?, &self.settings.maker).await;
        let mut old_server = connecting.map_err(|failure| {
            Failure::permanent(format!(
                "{} cannot be compared with {} ({failure}); start it or, if it is out of use and \
                 the new server has all of its rows, list it in former_servers",
                self.old(),
                self.new_address()
            ))
        })?;
        // A physical copy has the same identifier as its original, but not the same locks.
        let probe = Uuid::new_v4().to_string();
        new_server.lock(&probe).await?;
        let is_another_server = old_server.try_lock(&probe).await?;
        let has_copy = is_another_server && old_server.state(place).await?.has_data;
        Ok(has_copy.then_some(old_server))
    }

    fn old_url(&self) -> Result<Url, Failure> {
        let mut url = self.settings.url.clone();
        let invalid = || Failure::permanent(format!("{} is not an address", self.old()));
        url.set_host(Some(&self.old_host)).map_err(|_| invalid())?;
        url.set_port(Some(self.old_port)).map_err(|()| invalid())?;
        Ok(url)
    }

    async fn compare_copies(
        &self,
        old_server: &Server,
        new_server: &Server,
        place: &Place,
    ) -> Result<(), Failure> {
        let mut at_original = digests(&mut old_server.enter(place).await?, place).await?;
        let at_copy = digests(&mut new_server.enter(place).await?, place).await?;
        at_original.retain(|table| !at_copy.contains(table));
        let Some((table, digest)) = at_original.first() else { return Ok(()) };
        let copied = at_copy.iter().find(|(name, _)| name == table).map_or(0, |(_, d)| d.rows);
        let old = self.old();
        Err(Failure::permanent(format!(
            "the copy is out of date: the table {table} has {} rows at {old}, where applications \
             write, and differs at {}, where it has {copied}; put the old url back, or stop the \
             applications and copy {place} again",
            digest.rows,
            self.new_address()
        )))
    }
}

/// Each table with its digest.
async fn digests(db: &mut PgConnection, place: &Place) -> Result<Vec<(String, Digest)>, Failure> {
    let mut digests = Vec::new();
    for table in catalog::relations(db, place).await? {
        if table.holds_rows() {
            let digest = rows::digest(db, &table, "TRUE").await?;
            digests.push((table.name, digest));
        }
    }
    Ok(digests)
}
