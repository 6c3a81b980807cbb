//! Memberships: an account's place in a tenant, which the API calls a user.

pub mod eligibility;
pub mod requests;
pub mod rules;
pub mod scim_store;
pub mod store;

pub use scim_store as scim_users;

use foundation::db::{Json, Tx};
use foundation::i18n::Locale;
use foundation::{
    AccountId, Actor, DateTime, Email, Error, ErrorCode, Result, Role, TenantId, text_enum,
};

use crate::accounts::Account;
use crate::events::UserCreated;
use crate::groups;
use crate::members::requests::{GROUP_BUDGET_BYTES, MAX_GROUPS, group_bytes};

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
    pub fn new(tenant_id: TenantId, account: &Account, created_at: DateTime) -> Self {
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

    pub fn actor(&self) -> Actor {
        let (id, username) = (self.account_id, self.username.clone());
        Actor::Member { id, username, tenant: self.tenant_id, role: self.role }
    }
}

pub async fn add(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    // A provider may have two people with one address. Nobody else may bring a second.
    let namesake = match member.email.as_ref().filter(|email| email.as_str() == member.username) {
        Some(email) if !matches!(actor, Actor::System) => {
            store::find_by_email(tx, member.tenant_id, email).await?
        }
        _ => None,
    };
    if namesake.is_some() || !store::insert(tx, member).await? {
        let exists =
            Error::with_code(ErrorCode::UserExists, "The tenant has a user with this address.");
        return Err(exists.about("email", "is already a user of this tenant"));
    }
    groups::ensure(tx, actor, member.tenant_id, &member.groups).await?;
    let Member { tenant_id, account_id: user_id, email, role, .. } = member.clone();
    tx.record(actor, UserCreated { tenant_id, user_id, email, role }).await
}

/// Whether one user may have all of these groups.
pub fn groups_fit(names: &[String]) -> bool {
    names.len() <= MAX_GROUPS && group_bytes(names) <= GROUP_BUDGET_BYTES
}
