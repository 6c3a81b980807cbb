//! Memberships: an account's place in a tenant, which the API calls a user.

pub mod account_api;
pub mod api;
pub mod groups;
mod operations;
mod requests;
pub(crate) mod store;

use foundation::db::{Json, Tx};
use foundation::i18n::Locale;
use foundation::{AccountId, Actor, DateTime, Email, Error, Result, Role, TenantId, text_enum};

pub(crate) use operations::lock_onboarded;
pub use requests::{Invitee, Person};

use crate::events::UserCreated;

text_enum! {
    /// Only an `active` user gets tokens.
    #[schema(as = UserStatus)]
    MemberStatus {
        Invited = "invited",
        Active = "active",
        Disabled = "disabled",
    }
}

#[derive(Clone, sqlx::FromRow)]
pub struct Member {
    pub tenant_id: TenantId,
    pub account_id: AccountId,
    pub email: Email,
    pub email_verified: bool,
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
        let (id, email) = (self.account_id, self.email.clone());
        Actor::Member { id, email, tenant: self.tenant_id, role: self.role }
    }
}

pub(crate) async fn add(tx: &mut Tx, actor: &Actor, member: &Member) -> Result<()> {
    if !store::insert(tx, member).await? {
        let exists = Error::conflict("user_exists", "The tenant has a user with this address.");
        return Err(exists.about("email", "is already a user of this tenant"));
    }
    groups::ensure(tx, actor, member.tenant_id, &member.groups).await?;
    let Member { tenant_id, account_id: user_id, email, role, .. } = member.clone();
    tx.record(actor, UserCreated { tenant_id, user_id, email, role }).await
}
