//! Handles a resource whose `url` now points to a different server address than the registry has.
//!
//! Applications connect to the address in the registry, but the driver connects to the address in
//! `url`. If those are two servers, the driver cannot see anything that the application has written
//! since the server was copied. So no action runs until the registry has the new address.
//!
//! The registry switches to the new address in only three cases: both addresses reach the same
//! server, the two copies are equal, or the operator has listed the old server in `former_servers`.

use foundation::outbox::Failure;
use sqlx::PgConnection;
use url::Url;
use uuid::Uuid;

use super::names::{DEFAULT_PORT, DatabaseNames};
use super::server::Server;
use super::{Settings, catalog, rows, run, write_block};
use crate::drivers::Instance;
use crate::drivers::database::{TableDigest, errors};

/// The difference between an instance's address in the registry and the address in `url`.
pub struct AddressChange<'a> {
    settings: &'a Settings,
    old_host: String,
    old_port: u16,
}

impl<'a> AddressChange<'a> {
    /// Returns `None` if the registry has the same address as the config, or has none yet.
    pub(super) fn detect(instance: &Instance, settings: &'a Settings) -> Option<Self> {
        let old_host = instance.outputs.get("host")?.as_str()?.to_owned();
        let old_port = instance.outputs.get("port")?.as_u64()?.try_into().ok()?;
        let change = Self { settings, old_host, old_port };
        (change.old_address() != change.new_address()).then_some(change)
    }

    fn old_address(&self) -> String {
        format!("{}:{}", self.old_host, self.old_port)
    }

    fn new_address(&self) -> String {
        let url = &self.settings.url;
        format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(DEFAULT_PORT))
    }

    fn is_former_server(&self) -> bool {
        self.settings.config.former_servers.contains(&self.old_address())
    }

    /// Fails unless the instance is known to be on neither server. Only then can an action, such as
    /// a teardown, ignore the changed address.
    pub fn require_absent(&self, is_on_new_server: bool) -> Result<(), Failure> {
        let old = self.old_address();
        let new = self.new_address();
        if is_on_new_server {
            return Err(Failure::permanent(format!(
                "the registry hands it out at {old}, but its url now leads to {new}; put the old \
                 url back, or run `tenantry reconcile --update-registry` to compare the two and \
                 hand out the new address"
            )));
        }
        if !self.is_former_server() {
            return Err(Failure::permanent(format!(
                "it was made on {old}, but its url now leads to {new}, which does not have it; \
                 if nothing is left on the first, list that in former_servers"
            )));
        }
        Ok(())
    }

    /// Fails unless the new server has all of the instance's data that the old server has.
    pub async fn compare(
        &self,
        new_server: &mut Server,
        names: &DatabaseNames,
    ) -> Result<(), Failure> {
        let Some(old_server) = self.old_server_with_copy(new_server, names).await? else {
            return Ok(());
        };
        self.compare_copies(&old_server, new_server, names).await
    }

    /// Blocks writes to the old copy, and then compares the two copies.
    ///
    /// If they are equal, the block stays, and its error makes applications look the resource up
    /// again. If they differ, a block that this function has set is removed.
    pub async fn block_and_compare(
        &self,
        new_server: &mut Server,
        names: &DatabaseNames,
    ) -> Result<(), Failure> {
        let Some(old_server) = self.old_server_with_copy(new_server, names).await? else {
            return Ok(());
        };
        let mut old_copy = old_server.connect_as_owner(names).await?;
        let was_blocked = write_block::is_set(&mut old_copy, names, None).await?;
        run(&mut old_copy, "BEGIN", "cannot block writes").await?;
        write_block::set(&mut old_copy, names, None).await?;
        run(&mut old_copy, "COMMIT", "cannot block writes").await?;

        let compared = self.compare_copies(&old_server, new_server, names).await;
        if let Err(cause) = &compared
            && !was_blocked
        {
            write_block::lift(&mut old_copy, names, None)
                .await
                .map_err(|failure| errors::cleanup_failed(cause, failure))?;
        }
        compared
    }

    /// Connects to the old server, if it has a separate copy of the instance.
    ///
    /// Returns `None` if it is listed in `former_servers`, if it does not have the instance, or if
    /// both addresses reach the same server. Fails if the new server does not have the instance.
    async fn old_server_with_copy(
        &self,
        new_server: &mut Server,
        names: &DatabaseNames,
    ) -> Result<Option<Server>, Failure> {
        if !new_server.state(names).await?.has_data {
            let new = self.new_address();
            return Err(Failure::permanent(format!("{names} has not been copied to {new}")));
        }
        if self.is_former_server() {
            return Ok(None);
        }

        let connecting = Server::connect(&self.old_url()?, &self.settings.namespace).await;
        let mut old_server = connecting.map_err(|failure| {
            Failure::permanent(format!(
                "{} cannot be compared with {} ({failure}); start it or, if it is out of use and \
                 the new server has all of its rows, list it in former_servers",
                self.old_address(),
                self.new_address()
            ))
        })?;

        // A physical copy of a server has the same system identifier as the original, so that
        // cannot tell them apart. A lock can: it is visible only on the server that holds it.
        let probe = Uuid::new_v4().to_string();
        new_server.lock(&probe).await?;
        let is_another_server = old_server.try_lock(&probe).await?;
        let has_copy = is_another_server && old_server.state(names).await?.has_data;
        Ok(has_copy.then_some(old_server))
    }

    /// The config's URL, with its credentials, at the old address.
    fn old_url(&self) -> Result<Url, Failure> {
        let mut url = self.settings.url.clone();
        let invalid = || Failure::permanent(format!("{} is not an address", self.old_address()));
        url.set_host(Some(&self.old_host)).map_err(|_| invalid())?;
        url.set_port(Some(self.old_port)).map_err(|()| invalid())?;
        Ok(url)
    }

    async fn compare_copies(
        &self,
        old_server: &Server,
        new_server: &Server,
        names: &DatabaseNames,
    ) -> Result<(), Failure> {
        let old_digests = digests(&mut old_server.connect_as_owner(names).await?, names).await?;
        let new_digests = digests(&mut new_server.connect_as_owner(names).await?, names).await?;
        let first_difference = old_digests.iter().find(|table| !new_digests.contains(table));
        let Some((table, digest)) = first_difference else { return Ok(()) };

        let copied =
            new_digests.iter().find(|(name, _)| name == table).map_or(0, |(_, copy)| copy.rows);
        let old = self.old_address();
        Err(Failure::permanent(format!(
            "the copy is out of date: the table {table} has {} rows at {old}, where applications \
             write, and differs at {}, where it has {copied}; put the old url back, or stop the \
             applications and copy {names} again",
            digest.rows,
            self.new_address()
        )))
    }
}

/// The name of each table, with its row count and checksum.
async fn digests(
    db: &mut PgConnection,
    names: &DatabaseNames,
) -> Result<Vec<(String, TableDigest)>, Failure> {
    let mut digests = Vec::new();
    for table in catalog::relations(db, names).await? {
        if table.is_top_level_table() {
            let digest = rows::digest(db, &table, "TRUE").await?;
            digests.push((table.name, digest));
        }
    }
    Ok(digests)
}
