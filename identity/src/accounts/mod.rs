//! Accounts, and the directories they live in.

pub mod store;

use foundation::{AccountId, Actor, Email, id_type, text_enum};
use uuid::Uuid;

use crate::passwords::PasswordRules;

id_type!(DirectoryId);

impl DirectoryId {
    /// System admins.
    pub const SYSTEM: Self = Self(Uuid::from_u128(1));
    /// The users of every tenant without a directory of its own.
    pub const SHARED: Self = Self(Uuid::from_u128(2));
}

text_enum! {
    DirectoryKind {
        System = "system",
        Shared = "shared",
        Dedicated = "dedicated",
    }
}

#[derive(Clone, sqlx::FromRow)]
pub struct Account {
    pub id: AccountId,
    pub directory_id: DirectoryId,
    pub email: Email,
    pub email_verified: bool,
    pub password_hash: Option<String>,
    /// Someone else chose the password, so it is good only for choosing another.
    pub password_temporary: bool,
}

impl Account {
    pub fn is_system_admin(&self) -> bool {
        self.directory_id == DirectoryId::SYSTEM
    }

    pub fn password_rules(&self) -> PasswordRules {
        if self.is_system_admin() { PasswordRules::SYSTEM_ADMINS } else { PasswordRules::USERS }
    }

    /// The person, once they have proved that the account is theirs.
    pub fn actor(&self) -> Actor {
        let (id, email) = (self.id, self.email.clone());
        if self.is_system_admin() { Actor::SystemAdmin { id, email } } else { Actor::Person { id } }
    }
}
