//! Asking a directory whether a person is still there, before their tokens are refreshed.

use foundation::{AccountId, Result};
use uuid::Uuid;

use super::admission::Arrival;
use super::connectors::ExternalIdentity;
use super::operations::lock_owner;
use super::{Connection, Fault, Protocol, store};
use crate::{Identity, accounts, members};

impl Identity {
    /// Updates the member, or ends all that the connection gave them. With a fault the directory
    /// has not said, and nothing has changed.
    pub(crate) async fn check_again(
        &self,
        connection: Uuid,
        account: AccountId,
    ) -> Result<Result<(), Fault>> {
        let db = &self.cx.db;
        let Some(connection) = store::get(&self.cx, db, connection).await? else {
            return Ok(Ok(()));
        };
        let link = store::links_to(db, connection.id, account).await?.into_iter().next();
        let found = self.look_up(&connection, link.as_ref()).await;
        let found = found.and_then(|who| Ok((self.profile_of(&connection, &who)?, who)));
        if let Err(fault @ (Fault::Unreachable(_) | Fault::Failed(_))) = found {
            return Ok(Err(fault));
        }

        let mut tx = db.begin().await?;
        let tenant = lock_owner(&mut tx, connection.tenant_id).await?;
        let locked = accounts::store::lock(&mut tx, account).await?;
        let (profile, who) = match found {
            Ok(found) => found,
            Err(fault) => {
                store::end_access(&mut tx, connection.id, Some(account)).await?;
                tx.commit().await?;
                return self.note_failure(&connection, &fault).await.map(Ok);
            }
        };
        if let Some((tenant, locked)) = tenant.zip(locked)
            && let Some(link) = store::link_of(&tx, connection.id, &who).await?
            && let Some(member) = members::store::find(&tx, tenant.id, account).await?
        {
            let arrival = Arrival { connection: &connection, who: &who, profile, proven: None };
            arrival.update(&mut tx, &locked, member, Some(&link)).await?;
            store::save_link(&mut tx, &connection, &arrival.link(account, Some(&link))).await?;
        }
        tx.commit().await.map(Ok)
    }

    async fn look_up(
        &self,
        connection: &Connection,
        link: Option<&store::Link>,
    ) -> Result<ExternalIdentity, Fault> {
        let gone = || Fault::Wrong("the person is no longer who signed in".to_owned());
        let (link, call) = (link.ok_or_else(gone)?, &self.call(connection)?);
        let handle = link.handle.as_deref().ok_or_else(gone)?;
        let who = match &connection.spec.protocol {
            Protocol::Ldap(ldap) => {
                ldap.look_up(call, &connection.spec.rules.mapping.sources(), handle).await?
            }
            Protocol::Keystone(keystone) => keystone.look_up(call, handle).await?,
            Protocol::Oidc(_) | Protocol::Saml(_) => return Err(gone()),
        };
        Some(who).filter(|who| who.subject == link.subject).ok_or_else(gone)
    }
}
