//! Asks LDAP or Keystone whether a user still has access, before their tokens are renewed.

use foundation::{AccountId, Result};
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::connections::spec::Protocol;
use identity_records::connections::store::IdentityLink;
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
    /// The directory gave no usable answer, so nothing has changed.
    ProviderFailed(ProviderError),
}

impl Authn {
    /// Looks the user up in the directory again. If they still have access, their member is
    /// updated. If not, the sessions and grants that came from this connection are ended.
    pub async fn recheck_user(&self, connection: Uuid, account: AccountId) -> Result<Recheck> {
        let db = &self.cx.db;
        let Some(connection) = connections::store::get(&self.cx, db, connection).await? else {
            return Ok(Recheck::Done);
        };
        let links = connections::store::links_of_account(db, connection.id, account).await?;
        let latest_link = links.first();
        let found = self.look_up_in_directory(&connection, latest_link).await;
        let found =
            found.and_then(|identity| Ok((self.map_user(&connection, &identity)?, identity)));
        if let Err(error @ (ProviderError::Unreachable(_) | ProviderError::Failed(_))) = found {
            return Ok(Recheck::ProviderFailed(error));
        }

        let mut tx = db.begin().await?;
        let tenant = lock_owner(&mut tx, connection.tenant_id).await?;
        let locked_account = accounts::store::lock(&mut tx, account).await?;
        let (profile, identity) = match found {
            Ok(found) => found,
            Err(error) => {
                session::end_for_connection(&mut tx, connection.id, Some(account)).await?;
                tx.commit().await?;
                self.record_provider_error(&connection, &error).await?;
                return Ok(Recheck::Done);
            }
        };
        if let Some((tenant, locked_account)) = tenant.zip(locked_account)
            && let Some(link) = connections::store::find_link(&tx, connection.id, &identity).await?
            && let Some(member) = members::store::find(&tx, tenant.id, account).await?
        {
            let login = ExternalLogin {
                connection: &connection,
                identity: &identity,
                profile,
                authenticated_account: None,
            };
            login.sync_member(&mut tx, &locked_account, member, Some(&link)).await?;
            let updated_link = login.to_link(account, Some(&link));
            connections::store::save_link(&mut tx, &connection, &updated_link).await?;
        }
        tx.commit().await?;
        Ok(Recheck::Done)
    }

    async fn look_up_in_directory(
        &self,
        connection: &Connection,
        link: Option<&IdentityLink>,
    ) -> Result<ExternalIdentity, ProviderError> {
        let user_gone = || ProviderError::Wrong("the person is no longer who signed in".to_owned());
        let link = link.ok_or_else(user_gone)?;
        let context = &self.connector_context(connection)?;
        let handle = link.handle.as_deref().ok_or_else(user_gone)?;
        let identity = match &connection.spec.protocol {
            Protocol::Ldap(ldap) => {
                ldap.look_up(context, &connection.spec.rules.mapping.sources(), handle).await?
            }
            Protocol::Keystone(keystone) => keystone.look_up(context, handle).await?,
            Protocol::Oidc(_) | Protocol::Saml(_) => return Err(user_gone()),
        };
        // The same entry in the directory may now belong to someone else.
        if identity.subject != link.subject {
            return Err(user_gone());
        }
        Ok(identity)
    }
}
