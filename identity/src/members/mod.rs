//! Memberships: an account's place in a tenant, which the API calls a user.

pub mod account_api;
pub mod api;
mod control;
pub mod groups;
pub mod import;
mod operations;
mod requests;
pub(crate) mod store;

use foundation::db::{Json, Tx};
use foundation::i18n::Locale;
use foundation::{AccountId, Actor, DateTime, Email, Error, Result, Role, TenantId, text_enum};

pub(crate) use operations::{lock_onboarded, why_needed};
pub(crate) use requests::{GROUP_BUDGET_BYTES, MAX_GROUPS, check_groups, group_bytes};
pub use requests::{Invitee, NewUser, Person, UserChanges, UserFilter};

use crate::accounts::Account;
use crate::events::{UserCreated, UserRemoved};

text_enum! {
    /// Only an `active` user gets tokens.
    #[schema(as = UserStatus)]
    MemberStatus {
        Invited = "invited",
        Active = "active",
        Disabled = "disabled",
    }
}

#[derive(Clone, PartialEq, sqlx::FromRow)]
pub struct Member {
    pub tenant_id: TenantId,
    pub account_id: AccountId,
    /// Unique within the tenant. It is the address, unless a connection chose another.
    pub username: String,
    pub email: Option<Email>,
    pub email_verified: bool,
    /// Their provider says that nobody has checked the address.
    #[sqlx(rename = "disputed")]
    pub email_disputed: bool,
    /// Kept per tenant, so that inviting an address reveals nothing about its account.
    pub name: Option<String>,
    pub role: Role,
    #[sqlx(rename = "group_names")]
    pub groups: Json<Vec<String>>,
    /// The values of the operator's own claims.
    pub attributes: Json<tenants::Metadata>,
    pub locale: Locale,
    pub accepted: bool,
    pub disabled: bool,
    pub created_at: DateTime,
}

impl Member {
    /// An invited user, of whom nothing is known but their account.
    pub(crate) fn new(tenant_id: TenantId, account: &Account, created_at: DateTime) -> Self {
        Self {
            tenant_id,
            account_id: account.id,
            username: account.label.clone(),
            email: account.email.clone(),
            email_verified: account.email_verified,
            email_disputed: false,
            name: None,
            role: Role::default(),
            groups: Json::default(),
            attributes: Json::default(),
            locale: Locale::default(),
            accepted: false,
            disabled: false,
            created_at,
        }
    }

    pub fn status(&self) -> MemberStatus {
        match (self.disabled, self.accepted) {
            (true, _) => MemberStatus::Disabled,
            (false, true) => MemberStatus::Active,
            (false, false) => MemberStatus::Invited,
        }
    }

    pub fn is_active(&self) -> bool {
        self.status() == MemberStatus::Active
    }

    pub(crate) fn actor(&self) -> Actor {
        let (id, username) = (self.account_id, self.username.clone());
        Actor::Member { id, username, tenant: self.tenant_id, role: self.role }
    }
}

pub(crate) async fn add(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    // A provider may have two people with one address. Nobody else may bring a second.
    let namesake = match member.email.as_ref().filter(|email| email.as_str() == member.username) {
        Some(email) if !matches!(actor, Actor::System) => {
            store::find_by_address(tx, member.tenant_id, email).await?
        }
        _ => None,
    };
    if namesake.is_some() || !store::insert(tx, member).await? {
        let exists = Error::conflict("user_exists", "The tenant has a user with this address.");
        return Err(exists.about("email", "is already a user of this tenant"));
    }
    groups::ensure(tx, actor, member.tenant_id, &member.groups).await?;
    let Member { tenant_id, account_id: user_id, email, role, .. } = member.clone();
    tx.record(actor, UserCreated { tenant_id, user_id, email, role }).await
}

/// The account goes too, unless it belongs somewhere else.
pub async fn remove(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    let (tenant_id, user_id, email) = (member.tenant_id, member.account_id, member.email.clone());
    // Accounts are locked before their memberships and grants, everywhere.
    crate::accounts::store::lock(tx, user_id).await?;
    store::delete(tx, tenant_id, user_id).await?;
    crate::accounts::store::delete_if_unused(tx, user_id).await?;
    tx.record(actor, UserRemoved { tenant_id, user_id, email }).await
}

/// Whether one user may have all of these groups.
pub fn groups_fit(names: &[String]) -> bool {
    names.len() <= requests::MAX_GROUPS
        && requests::group_bytes(names) <= requests::GROUP_BUDGET_BYTES
}
