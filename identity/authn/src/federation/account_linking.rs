//! Which account a provider's word opens: the linked one, one that it may link to, or a new one.

use foundation::db::{Json, Tx};
use foundation::{AccountId, Actor, Email, Result, Role};
use identity_admin::users::remove_member;
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::accounts::{Account, DirectoryId};
use identity_records::connections::mapping::MappedUser;
use identity_records::connections::store::IdentityLink;
use identity_records::connections::{Connection, lock_owner};
use identity_records::events::{ConnectionFailed, FederatedSignIn, UserJoined, UserLinked};
use identity_records::members::{Member, scim_users};
use identity_records::{accounts, connections, domains, members};
use identity_sessions::auth_context::{AuthContext, SsoContext};
use tenants::Tenant;

use crate::Authn;

pub enum LinkOutcome {
    Linked(Account, AuthContext),
    /// The address is this account's, and the person has not shown that they control it.
    NeedsPassword(Account),
    Rejected(ProviderError),
}

/// A person whom a provider has vouched for.
pub struct ExternalLogin<'a> {
    pub connection: &'a Connection,
    pub who: &'a ExternalIdentity,
    pub profile: MappedUser,
    /// The account whose own credentials they have given too.
    pub proven: Option<AccountId>,
}

fn denied(why: &str) -> LinkOutcome {
    LinkOutcome::Rejected(ProviderError::Denied(why.to_owned()))
}

impl Authn {
    /// Creates or updates the user, and records the outcome.
    pub async fn link_account(
        &self,
        connection: &Connection,
        who: &ExternalIdentity,
        proven: Option<AccountId>,
    ) -> Result<LinkOutcome> {
        let admission = match self.profile_of(connection, who) {
            Ok(profile) => self.let_in(ExternalLogin { connection, who, profile, proven }).await,
            Err(error) => Ok(LinkOutcome::Rejected(error)),
        };
        let admission = match admission {
            // The tenant is full or is going.
            Err(error) if error.status == axum::http::StatusCode::CONFLICT => denied(&error.detail),
            other => other?,
        };
        if let LinkOutcome::Rejected(error) = &admission {
            self.record_provider_error(connection, error).await?;
        }
        Ok(admission)
    }

    pub(crate) fn profile_of(
        &self,
        connection: &Connection,
        who: &ExternalIdentity,
    ) -> Result<MappedUser, ProviderError> {
        match MappedUser::of(who, &connection.spec.rules, &self.records.claims)? {
            profile if connection.tenant_id.is_some() => Ok(profile),
            profile if profile.role != Some(Role::Admin) => {
                Err(ProviderError::Denied("the person is in none of admin_groups".to_owned()))
            }
            profile if profile.undisputed_email().is_none() => Err(ProviderError::failed(
                "a system admin needs an e-mail address, and none was sent",
            )),
            profile => Ok(profile),
        }
    }

    pub async fn record_provider_error(
        &self,
        connection: &Connection,
        error: &ProviderError,
    ) -> Result<()> {
        let (tenant_id, connection) = (connection.tenant_id, connection.name.clone());
        let reason = foundation::text::clip(&error.to_string(), 1000);
        tracing::info!(connection, reason, "a federated sign-in failed");
        let unreachable = matches!(error, ProviderError::Unreachable(_));
        let failed = ConnectionFailed { tenant_id, connection, reason, unreachable };
        let mut tx = self.cx.db.begin().await?;
        tx.record(&Actor::System, failed).await?;
        tx.commit().await
    }

    async fn let_in(&self, login: ExternalLogin<'_>) -> Result<LinkOutcome> {
        let ExternalLogin { connection, who, profile, .. } = &login;
        let mut tx = self.cx.db.begin().await?;
        let tenant = lock_owner(&mut tx, connection.tenant_id).await?;
        let usable = self.records.usable_connections(&tx, tenant.as_ref()).await?;
        if !usable.iter().any(|usable| usable.id == connection.id) {
            return Ok(denied("the connection is turned off"));
        }
        let link = connections::store::find_link(&tx, connection.id, who).await?;
        let admission = match &tenant {
            Some(tenant) => self.as_member(&mut tx, tenant, &login, link.as_ref()).await?,
            None => as_system_admin(&mut tx, &login, link.as_ref()).await?,
        };
        let LinkOutcome::Linked(account, _) = &admission else { return Ok(admission) };
        connections::store::save_link(&mut tx, connection, &login.link(account.id, link.as_ref()))
            .await?;
        if !connection.proven {
            connections::store::mark_proven(&mut tx, connection).await?;
        }
        let signed_in = FederatedSignIn {
            tenant_id: connection.tenant_id,
            user_id: account.id,
            connection: connection.name.clone(),
            subject: who.subject.clone(),
            warnings: profile.warnings.clone(),
        };
        tx.record(&account.actor(), signed_in).await?;
        tx.commit().await.map(|()| admission)
    }

    async fn as_member(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        login: &ExternalLogin<'_>,
        link: Option<&IdentityLink>,
    ) -> Result<LinkOutcome> {
        let member = match (link, login.profile.undisputed_email()) {
            (Some(link), _) => members::store::find(tx, tenant.id, link.account_id).await?,
            (None, Some(email)) => members::store::find_by_email(tx, tenant.id, email).await?,
            (None, None) => None,
        };
        let member = match member {
            None if link.is_none() => login.provisioned_as(tx, tenant).await?,
            found => found,
        };
        let account = match &member {
            Some(member) => accounts::store::lock(tx, member.account_id).await?,
            None => None,
        };
        let (account, member) = match account.zip(member) {
            // An address that has passed to someone new does not bring the account along.
            Some((account, _))
                if link.is_none() && login.has_other_link(tx, account.id).await? =>
            {
                self.create(tx, tenant, login, None).await?
            }
            Some((_, member)) if member.disabled => return Ok(denied("the user is disabled")),
            Some(found) if link.is_some() => found,
            // The invitation is the tenant's to give. The shared account is not.
            Some((account, invited)) if account.is_shared() && !invited.accepted => {
                self.create(tx, tenant, login, Some(invited)).await?
            }
            Some((account, _)) if !login.may_link(tx, tenant, &account).await? => {
                return Ok(LinkOutcome::NeedsPassword(account));
            }
            Some((account, member)) => (account, login.join(tx, member).await?),
            None => self.create(tx, tenant, login, None).await?,
        };
        login.update(tx, &account, member, link).await?;
        Ok(login.admitted(account, tx))
    }

    async fn create(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        login: &ExternalLogin<'_>,
        invited: Option<Member>,
    ) -> Result<(Account, Member)> {
        if let Some(invited) = &invited {
            remove_member(tx, &Actor::System, invited).await?;
        }
        let (id, profile) = (AccountId::random(), &login.profile);
        let username = members::store::free_username(tx, tenant.id, id, &profile.username).await?;
        let account = accounts::store::insert_federated(tx, tenant.id, id, &username).await?;
        let member = Member {
            account_id: id,
            username,
            email: profile.email.clone(),
            email_disputed: profile.email_verified == Some(false),
            accepted: true,
            ..invited.unwrap_or_else(|| Member::new(tenant.id, &account, tx.now()))
        };
        let member = login.applied_to(member, None);
        members::add(tx, &Actor::System, &member).await?;
        self.records.require_seats(tx, tenant).await.map(|()| (account, member))
    }
}

async fn as_system_admin(
    tx: &mut Tx,
    login: &ExternalLogin<'_>,
    link: Option<&IdentityLink>,
) -> Result<LinkOutcome> {
    let found = match (link, login.profile.undisputed_email()) {
        (Some(link), _) => accounts::store::lock(tx, link.account_id).await?,
        (None, Some(email)) => {
            Some(accounts::store::ensure(tx, DirectoryId::SYSTEM, email).await?.0)
        }
        (None, None) => None,
    };
    let Some(mut account) = found else { return Ok(denied("the admin has been removed")) };
    if link.is_none() {
        if login.has_other_link(tx, account.id).await? {
            return Ok(denied("another of the provider's users is the admin with this address"));
        } else if account.password_hash.is_some() && login.proven != Some(account.id) {
            return Ok(LinkOutcome::NeedsPassword(account));
        }
        account.email_verified = true;
        accounts::store::save(tx, &account).await?;
        login.record_link(tx, account.id).await?;
    }
    Ok(login.admitted(account, tx))
}

impl ExternalLogin<'_> {
    fn admitted(&self, account: Account, tx: &Tx) -> LinkOutcome {
        let upstream = SsoContext {
            connection: self.connection.id,
            tenant: self.connection.tenant_id,
            mfa: self.profile.mfa,
            is_directory: self.connection.is_directory(),
        };
        LinkOutcome::Linked(
            account,
            AuthContext { upstream: Some(upstream), ..AuthContext::none(tx.now()) },
        )
    }

    pub fn link(&self, account_id: AccountId, before: Option<&IdentityLink>) -> IdentityLink {
        let ExternalIdentity { issuer, subject, handle, .. } = self.who.clone();
        let groups = self.profile.groups.clone().or(before.map(|link| link.group_names.0.clone()));
        IdentityLink {
            issuer,
            subject,
            account_id,
            handle,
            group_names: Json(groups.unwrap_or_default()),
        }
    }

    async fn has_other_link(&self, tx: &Tx, account: AccountId) -> Result<bool> {
        let links = connections::store::links_of_account(tx, self.connection.id, account).await?;
        Ok(links.iter().any(|link| link.issuer == self.who.issuer))
    }

    /// The user that SCIM has made for this person, under another address or none.
    async fn provisioned_as(&self, tx: &Tx, tenant: &Tenant) -> Result<Option<Member>> {
        let is_disputed = self.profile.email_verified == Some(false);
        let logins = ["preferred_username", "upn", "NameID"].map(|name| self.who.value([name]));
        let mut names: Vec<_> =
            logins.into_iter().flatten().chain([self.profile.username.as_str()]).collect();
        names.retain(|name| !(name.contains('\0') || is_disputed && name.contains('@')));
        // A short id could be another provider's for someone else.
        let mut ids: Vec<_> =
            [self.who.subject.as_str()].into_iter().chain(self.who.value(["oid"])).collect();
        ids.retain(|id| id.len() >= 16 && !id.contains('\0'));
        scim_users::find_managed_member(tx, tenant.id, &names, &ids).await
    }

    /// In the tenant's own directory, an address that somebody has checked is enough.
    async fn may_link(&self, tx: &Tx, tenant: &Tenant, account: &Account) -> Result<bool> {
        let is_checked = async |email: &Email| -> Result<bool> {
            let owner = domains::owner_of_email(tx, email).await?;
            Ok(self.profile.email_verified == Some(true) || owner == Some(tenant.id))
        };
        Ok(match &account.email {
            _ if self.proven == Some(account.id) => true,
            _ if account.is_shared() => false,
            _ if scim_users::is_scim_managed(tx, tenant.id, account.id).await? => true,
            Some(email) if account.password_hash.is_some() && !account.password_temporary => {
                is_checked(email).await?
            }
            _ => true,
        })
    }

    async fn record_link(&self, tx: &mut Tx, user_id: AccountId) -> Result<()> {
        let (tenant_id, connection) = (self.connection.tenant_id, self.connection.name.clone());
        tx.record(&Actor::Person { id: user_id }, UserLinked { tenant_id, user_id, connection })
            .await
    }

    async fn join(&self, tx: &mut Tx, member: Member) -> Result<Member> {
        let (tenant_id, user_id) = (member.tenant_id, member.account_id);
        self.record_link(tx, user_id).await?;
        if !member.accepted {
            tx.record(&member.actor(), UserJoined { tenant_id, user_id }).await?;
        }
        let member = Member { accepted: true, ..member };
        members::store::save(tx, &member).await.map(|()| member)
    }
}
