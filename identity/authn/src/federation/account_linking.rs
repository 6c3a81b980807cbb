//! Links or creates the account for an external identity.
//!
//! An *external identity* is a person whom a provider has just authenticated. It is identified by
//! its connection, issuer and subject. A *link* is the stored row that ties it to one account.
//! Emails and usernames are used only to find an account at the first login. After that the link
//! alone decides, because a provider can give an email to someone else.
//!
//! # Which account is chosen
//!
//! For a tenant's connection, the first of these that exists is the candidate:
//!
//! 1. The member that the identity is already linked to.
//! 2. The member with the same email, unless the provider sent `email_verified: false`.
//! 3. A member that SCIM created, found by username and then by external id.
//!
//! A member found by its link is signed in, unless it is disabled. For one found by 2 or 3, the
//! first rule that applies decides:
//!
//! 1. The account is linked to another subject of the same connection and issuer. The email has
//!    passed to a new person, who gets a new account.
//! 2. The member is disabled. The login is denied.
//! 3. The account is in the shared directory, and has only been invited. A new account takes over
//!    the invitation, with its role and groups, and the shared account is not linked.
//! 4. The account may be linked without its password (see `may_link_to`), or the person has just
//!    entered that password and any second factor. The account is linked.
//! 5. Otherwise nothing is stored, and the result is [`LinkOutcome::NeedsPassword`].
//!
//! Without a candidate, a new account is created in the tenant's own directory, if a seat is free.
//!
//! For a system admins' connection, the person must be in one of `admin_groups` and have an email.
//! The account is the linked one, or else the system admin with that email, who is created if
//! necessary. The login is denied if that admin is linked to another subject. If the admin has a
//! password, the person must enter it before the link is made.
//!
//! # What must never happen
//!
//! **A tenant's provider must never take over an account that other tenants rely on.** A tenant's
//! admin chooses the provider, and so can make it assert any email. That is why only the tenant's
//! own members are candidates, and why a shared account is linked only after its own credentials
//! were entered. Even then, the returned `AuthContext` names the connection's tenant, and is valid
//! for no other.
//!
//! **A reassigned email must never lead to its previous owner's linked account.** The link is
//! looked up before the email, and an account gets at most one link for each connection and issuer.
//!
//! **Concurrent logins must never create two accounts for one identity, or exceed the seats.** The
//! whole decision is one transaction. It first locks the tenant (or takes the system admins'
//! advisory lock), then checks that the connection is still usable, and only then reads the link
//! and locks the account. It commits only if an account was linked, so any other outcome leaves no
//! account, member or link behind.

use axum::http::StatusCode;
use foundation::db::{Json, Tx};
use foundation::{AccountId, Actor, DateTime, Result, Role};
use identity_admin::users::remove_member;
use identity_connectors::{ExternalIdentity, ProviderError};
use identity_records::accounts::{Account, DirectoryId};
use identity_records::connections::mapping::MappedUser;
use identity_records::connections::store::IdentityLink;
use identity_records::connections::{Connection, lock_owner};
use identity_records::events::{FederatedSignIn, UserJoined, UserLinked};
use identity_records::members::{Member, scim_store};
use identity_records::{accounts, connections, domains, members};
use identity_sessions::auth_context::{AuthContext, SsoContext};
use tenants::Tenant;

use crate::Authn;

/// A provider's id for a person is matched with SCIM's external ids only if it has at least this
/// many bytes. A shorter one could be another provider's id for someone else.
const MIN_EXTERNAL_ID_BYTES: usize = 16;

/// The result of looking for the account of an external identity.
pub enum LinkOutcome {
    /// The identity is linked to this account, and the person can be signed in to it.
    Linked(Account, AuthContext),
    /// This account matches, but the person must first enter its password and any second factor.
    NeedsPassword(Account),
    Rejected(ProviderError),
}

/// A person whom an identity provider has just authenticated.
pub(crate) struct ExternalLogin<'a> {
    pub connection: &'a Connection,
    /// What the provider sent.
    pub identity: &'a ExternalIdentity,
    /// What the connection's mapping rules make of `identity`.
    pub profile: MappedUser,
    /// The account whose own password and second factor the person has also entered.
    pub authenticated_account: Option<AccountId>,
}

fn denied(reason: &str) -> LinkOutcome {
    LinkOutcome::Rejected(ProviderError::Denied(reason.to_owned()))
}

impl Authn {
    /// Finds or creates the account for an external identity, and updates its member from the
    /// provider's data. A success or a rejection is recorded in the audit log.
    ///
    /// After [`LinkOutcome::NeedsPassword`], check that account's credentials, and call this again
    /// with its id as `authenticated_account`.
    pub async fn link_account(
        &self,
        connection: &Connection,
        identity: &ExternalIdentity,
        authenticated_account: Option<AccountId>,
    ) -> Result<LinkOutcome> {
        let outcome = match self.map_user(connection, identity) {
            Ok(profile) => {
                let login = ExternalLogin { connection, identity, profile, authenticated_account };
                match self.link_in_transaction(&login).await {
                    Ok(outcome) => outcome,
                    // The tenant has no free seat, or is being removed.
                    Err(error) if error.status == StatusCode::CONFLICT => denied(&error.detail),
                    Err(error) => return Err(error),
                }
            }
            Err(error) => LinkOutcome::Rejected(error),
        };
        if let LinkOutcome::Rejected(error) = &outcome {
            self.record_provider_error(connection, error).await?;
        }
        Ok(outcome)
    }

    /// Applies the connection's mapping rules to what the provider sent. For a system admins'
    /// connection, it also checks that the person can be a system admin.
    pub(crate) fn map_user(
        &self,
        connection: &Connection,
        identity: &ExternalIdentity,
    ) -> Result<MappedUser, ProviderError> {
        let profile = MappedUser::of(identity, &connection.spec.rules, &self.records.claims)?;
        if connection.tenant_id.is_some() {
            return Ok(profile);
        }
        if profile.role != Some(Role::Admin) {
            return Err(ProviderError::Denied("the person is in none of admin_groups".to_owned()));
        }
        if profile.undisputed_email().is_none() {
            let reason = "a system admin needs an e-mail address, and none was sent";
            return Err(ProviderError::failed(reason));
        }
        Ok(profile)
    }

    async fn link_in_transaction(&self, login: &ExternalLogin<'_>) -> Result<LinkOutcome> {
        let ExternalLogin { connection, identity, profile, .. } = login;
        let mut tx = self.cx.db.begin().await?;
        let tenant = lock_owner(&mut tx, connection.tenant_id).await?;
        let usable = self.records.usable_connections(&tx, tenant.as_ref()).await?;
        if !usable.iter().any(|usable| usable.id == connection.id) {
            return Ok(denied("the connection is turned off"));
        }

        let link = connections::store::find_link(&tx, connection.id, identity).await?;
        let outcome = match &tenant {
            Some(tenant) => self.link_member(&mut tx, tenant, login, link.as_ref()).await?,
            None => link_system_admin(&mut tx, login, link.as_ref()).await?,
        };
        // Returning here drops the transaction, which rolls it back.
        let LinkOutcome::Linked(account, _) = &outcome else { return Ok(outcome) };

        let updated_link = login.to_link(account.id, link.as_ref());
        connections::store::save_link(&mut tx, connection, &updated_link).await?;
        if !connection.proven {
            connections::store::mark_proven(&mut tx, connection).await?;
        }
        let event = FederatedSignIn {
            tenant_id: connection.tenant_id,
            user_id: account.id,
            connection: connection.name.clone(),
            subject: identity.subject.clone(),
            warnings: profile.warnings.clone(),
        };
        tx.record(&account.actor(), event).await?;
        tx.commit().await?;
        Ok(outcome)
    }

    /// Chooses the account for a tenant's connection, by the rules at the top of this file.
    async fn link_member(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        login: &ExternalLogin<'_>,
        link: Option<&IdentityLink>,
    ) -> Result<LinkOutcome> {
        let (account, member) = match login.lock_candidate(tx, tenant, link).await? {
            None => self.create_member(tx, tenant, login, None).await?,
            Some((account, member)) => {
                if link.is_none() && login.is_linked_to_other_subject(tx, account.id).await? {
                    // The email has passed to a new person, who must not inherit the account.
                    self.create_member(tx, tenant, login, None).await?
                } else if member.disabled {
                    return Ok(denied("the user is disabled"));
                } else if link.is_some() {
                    (account, member)
                } else if account.is_shared() && !member.accepted {
                    // The tenant controls its invitation, but not the shared account.
                    self.create_member(tx, tenant, login, Some(member)).await?
                } else if login.may_link_to(tx, tenant, &account).await? {
                    (account, login.accept_membership(tx, member).await?)
                } else {
                    return Ok(LinkOutcome::NeedsPassword(account));
                }
            }
        };
        login.sync_member(tx, &account, member, link).await?;
        Ok(LinkOutcome::Linked(account, login.auth_context(tx.now())))
    }

    /// Creates a member with a new account in the tenant's own directory. If `invited` is given,
    /// the new member replaces it, and starts with its role and groups.
    async fn create_member(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        login: &ExternalLogin<'_>,
        invited: Option<Member>,
    ) -> Result<(Account, Member)> {
        if let Some(invited) = &invited {
            remove_member(tx, &Actor::System, invited).await?;
        }

        let id = AccountId::random();
        let profile = &login.profile;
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
        let member = login.apply_profile(member, None);
        members::add(tx, &Actor::System, &member).await?;
        self.records.require_seats(tx, tenant).await?;
        Ok((account, member))
    }
}

/// Chooses the account for a system admins' connection, by the rules at the top of this file.
async fn link_system_admin(
    tx: &mut Tx,
    login: &ExternalLogin<'_>,
    link: Option<&IdentityLink>,
) -> Result<LinkOutcome> {
    let candidate = match (link, login.profile.undisputed_email()) {
        (Some(link), _) => accounts::store::lock(tx, link.account_id).await?,
        (None, Some(email)) => {
            let (account, _) = accounts::store::ensure(tx, DirectoryId::SYSTEM, email).await?;
            Some(account)
        }
        (None, None) => None,
    };
    let Some(mut account) = candidate else { return Ok(denied("the admin has been removed")) };

    if link.is_none() {
        if login.is_linked_to_other_subject(tx, account.id).await? {
            return Ok(denied("another of the provider's users is the admin with this address"));
        }
        if account.password_hash.is_some() && login.authenticated_account != Some(account.id) {
            return Ok(LinkOutcome::NeedsPassword(account));
        }
        account.email_verified = true;
        accounts::store::save(tx, &account).await?;
        login.record_user_linked(tx, account.id).await?;
    }
    Ok(LinkOutcome::Linked(account, login.auth_context(tx.now())))
}

impl ExternalLogin<'_> {
    /// Finds the existing member that this person may be, and locks its account.
    async fn lock_candidate(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        link: Option<&IdentityLink>,
    ) -> Result<Option<(Account, Member)>> {
        let mut member = match (link, self.profile.undisputed_email()) {
            (Some(link), _) => members::store::find(tx, tenant.id, link.account_id).await?,
            (None, Some(email)) => members::store::find_by_email(tx, tenant.id, email).await?,
            (None, None) => None,
        };
        if member.is_none() && link.is_none() {
            member = self.find_scim_member(tx, tenant).await?;
        }
        let Some(member) = member else { return Ok(None) };
        let account = accounts::store::lock(tx, member.account_id).await?;
        Ok(account.map(|account| (account, member)))
    }

    /// Finds the member that SCIM created for this person, with another email or with none.
    async fn find_scim_member(&self, tx: &Tx, tenant: &Tenant) -> Result<Option<Member>> {
        let mut usernames: Vec<&str> = ["preferred_username", "upn", "NameID"]
            .into_iter()
            .filter_map(|attribute| self.identity.value([attribute]))
            .collect();
        usernames.push(&self.profile.username);
        // PostgreSQL rejects text that contains NUL.
        usernames.retain(|name| !name.contains('\0'));
        if self.profile.email_verified == Some(false) {
            // An unverified email must not match as a username either.
            usernames.retain(|name| !name.contains('@'));
        }

        // `oid` is the user's object id in Microsoft Entra ID.
        let mut external_ids = vec![self.identity.subject.as_str()];
        external_ids.extend(self.identity.value(["oid"]));
        external_ids.retain(|id| id.len() >= MIN_EXTERNAL_ID_BYTES && !id.contains('\0'));

        scim_store::find_managed_member(tx, tenant.id, &usernames, &external_ids).await
    }

    /// Whether the account has a link with this connection and issuer. Call it only for an
    /// identity that has no link, so that any link found is another subject's.
    async fn is_linked_to_other_subject(&self, tx: &Tx, account: AccountId) -> Result<bool> {
        let links = connections::store::links_of_account(tx, self.connection.id, account).await?;
        Ok(links.iter().any(|link| link.issuer == self.identity.issuer))
    }

    /// Whether this identity may be linked to an existing account without any further step.
    async fn may_link_to(&self, tx: &Tx, tenant: &Tenant, account: &Account) -> Result<bool> {
        if self.authenticated_account == Some(account.id) {
            return Ok(true);
        }
        if account.is_shared() {
            return Ok(false);
        }

        // From here on the account is in the tenant's own directory, so no other tenant uses it.
        if scim_store::is_scim_managed(tx, tenant.id, account.id).await? {
            return Ok(true);
        }
        let has_chosen_password = account.password_hash.is_some() && !account.password_temporary;
        match &account.email {
            // The account is in use. The provider must have verified the email, or the tenant
            // its domain.
            Some(email) if has_chosen_password => {
                let domain_owner = domains::owner_of_email(tx, email).await?;
                Ok(self.profile.email_verified == Some(true) || domain_owner == Some(tenant.id))
            }
            _ => Ok(true),
        }
    }

    /// Records that an existing member was linked, and accepts their invitation if it is open.
    async fn accept_membership(&self, tx: &mut Tx, member: Member) -> Result<Member> {
        self.record_user_linked(tx, member.account_id).await?;
        if !member.accepted {
            let event = UserJoined { tenant_id: member.tenant_id, user_id: member.account_id };
            tx.record(&member.actor(), event).await?;
        }
        let member = Member { accepted: true, ..member };
        members::store::save(tx, &member).await?;
        Ok(member)
    }

    async fn record_user_linked(&self, tx: &mut Tx, user_id: AccountId) -> Result<()> {
        let event = UserLinked {
            tenant_id: self.connection.tenant_id,
            user_id,
            connection: self.connection.name.clone(),
        };
        tx.record(&Actor::Person { id: user_id }, event).await
    }

    /// Returns the link to store. If the provider sent no groups, those of `previous` are kept.
    pub(crate) fn to_link(
        &self,
        account_id: AccountId,
        previous: Option<&IdentityLink>,
    ) -> IdentityLink {
        let ExternalIdentity { issuer, subject, handle, .. } = self.identity.clone();
        let previous_groups = previous.map(|link| link.group_names.0.clone());
        let groups = self.profile.groups.clone().or(previous_groups).unwrap_or_default();
        IdentityLink { issuer, subject, account_id, handle, group_names: Json(groups) }
    }

    /// Describes this login for the session or grant that follows from it.
    fn auth_context(&self, now: DateTime) -> AuthContext {
        let upstream = SsoContext {
            connection: self.connection.id,
            tenant: self.connection.tenant_id,
            mfa: self.profile.mfa,
            is_directory: self.connection.is_directory(),
        };
        AuthContext { sso: Some(upstream), ..AuthContext::without_methods(now) }
    }
}
