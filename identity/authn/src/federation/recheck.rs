//! Asking a directory whether a person is still there, before their tokens are refreshed.

use foundation::{AccountId, Result};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections::spec::Protocol;
use identity_records::connections::{Connection, lock_owner};
use identity_records::{accounts, connections, members};
use identity_sessions::session;
use uuid::Uuid;

use crate::Authn;
use crate::federation::account_linking::ExternalLogin;

/// The result of asking a directory about a user again.
#[must_use]
pub enum Recheck {
    /// The member has been updated, or their sessions and grants have been ended.
    Done,
    /// The directory gave no answer, so nothing has changed.
    ProviderFailed(ProviderError),
}

impl Authn {
    /// Updates the member, or ends all that the connection gave them. With a fault the directory
    /// has not said, and nothing has changed.
    pub async fn recheck_user(&self, connection: Uuid, account: AccountId) -> Result<Recheck> {
        let db = &self.cx.db;
        let Some(connection) = connections::store::get(&self.cx, db, connection).await? else {
            return Ok(Recheck::Done);
        };
        let link = connections::store::links_of_account(db, connection.id, account)
            .await?
            .into_iter()
            .next();
        let found = self.look_up(&connection, link.as_ref()).await;
        let found = found.and_then(|who| Ok((self.profile_of(&connection, &who)?, who)));
        if let Err(error @ (ProviderError::Unreachable(_) | ProviderError::Failed(_))) = found {
            return Ok(Recheck::ProviderFailed(error));
        }

        let mut tx = db.begin().await?;
        let tenant = lock_owner(&mut tx, connection.tenant_id).await?;
        let locked = accounts::store::lock(&mut tx, account).await?;
        let (profile, who) = match found {
            Ok(found) => found,
            Err(error) => {
                session::end_for_connection(&mut tx, connection.id, Some(account)).await?;
                tx.commit().await?;
                self.record_provider_error(&connection, &error).await?;
                return Ok(Recheck::Done);
            }
        };
        if let Some((tenant, locked)) = tenant.zip(locked)
            && let Some(link) = connections::store::find_link(&tx, connection.id, &who).await?
            && let Some(member) = members::store::find(&tx, tenant.id, account).await?
        {
            let login = ExternalLogin { connection: &connection, who: &who, profile, proven: None };
            login.update(&mut tx, &locked, member, Some(&link)).await?;
            connections::store::save_link(&mut tx, &connection, &login.link(account, Some(&link)))
                .await?;
        }
        tx.commit().await?;
        Ok(Recheck::Done)
    }

    async fn look_up(
        &self,
        connection: &Connection,
        link: Option<&connections::store::IdentityLink>,
    ) -> Result<ExternalIdentity, ProviderError> {
        let gone = || ProviderError::Wrong("the person is no longer who signed in".to_owned());
        let (link, call) = (link.ok_or_else(gone)?, &self.connector_context(connection)?);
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
