//! Memberships: an account's role, groups and profile in one tenant. The API calls them users.
//!
//! See [`crate::accounts`] for how accounts, directories and memberships relate.

pub mod eligibility;
pub mod requests;
pub mod rules;
pub mod scim_store;
pub mod store;

use foundation::db::{Json, Tx};
use foundation::i18n::Locale;
use foundation::{
    AccountId, Actor, DateTime, Email, Error, ErrorCode, FieldProblem, Result, Role, TenantId,
    text_enum,
};

use crate::accounts::Account;
use crate::events::UserCreated;
use crate::groups;
use crate::members::requests::{GROUP_BUDGET_BYTES, MAX_GROUPS, group_bytes};

text_enum! {
    /// A user's status. Only an `active` user gets tokens.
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
    /// Unique within the tenant. It is the email, unless SSO or SCIM supplied another name.
    pub username: String,
    pub email: Option<Email>,
    /// Read from the account. It is not stored with the membership.
    pub email_verified: bool,
    /// Whether the member's identity provider reports the email as unverified. A disputed email
    /// does not identify the member.
    #[sqlx(rename = "disputed")]
    pub email_disputed: bool,
    /// Stored for each tenant, so that inviting an email reveals nothing about an existing account.
    pub name: Option<String>,
    pub role: Role,
    #[sqlx(rename = "group_names")]
    pub groups: Json<Vec<String>>,
    /// The values for the config's custom claims.
    pub attributes: Json<tenants::Metadata>,
    pub locale: Locale,
    /// Whether the person has joined. It is false while they are only invited.
    pub accepted: bool,
    pub disabled: bool,
    pub created_at: DateTime,
}

impl Member {
    /// Returns an invited member with the default role and no groups.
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

    /// Returns the actor that has this member's permissions.
    pub fn actor(&self) -> Actor {
        Actor::Member {
            id: self.account_id,
            username: self.username.clone(),
            tenant: self.tenant_id,
            role: self.role,
        }
    }
}

/// Inserts the member, creates their groups, and records the event.
///
/// The caller must hold the lock on the tenant's row, and is responsible for the seat limit.
pub async fn add(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    // A provider may have two people with one email, so the check is skipped for the system and for
    // a member who is known by another username.
    if !matches!(actor, Actor::System)
        && let Some(email) = &member.email
        && email.as_str() == member.username
        && store::find_by_email(tx, member.tenant_id, email).await?.is_some()
    {
        return Err(user_exists());
    }
    if !store::insert(tx, member).await? {
        return Err(user_exists());
    }

    groups::ensure(tx, actor, member.tenant_id, &member.groups).await?;
    let Member { tenant_id, account_id: user_id, email, role, .. } = member.clone();
    tx.record(actor, UserCreated { tenant_id, user_id, email, role }).await
}

fn user_exists() -> Error {
    Error::with_code(ErrorCode::UserExists, "The tenant has a user with this address.")
        .about("email", FieldProblem::AlreadyUser)
}

/// Whether these groups are within the limits on number and size for one member.
pub fn groups_fit(names: &[String]) -> bool {
    names.len() <= MAX_GROUPS && group_bytes(names) <= GROUP_BUDGET_BYTES
}
