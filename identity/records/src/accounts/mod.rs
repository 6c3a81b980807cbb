//! Accounts, and the directories they live in.

pub mod account_links;
pub mod login_area;
pub mod store;
pub mod system_role;

use foundation::{AccountId, Actor, DateTime, Email, id_type};
use uuid::Uuid;

use crate::accounts::login_area::LoginArea;

/// This many wrong codes in a row lock an account.
const MAX_WRONG_CODES: i64 = 3;

id_type!(DirectoryId);

impl DirectoryId {
    /// System admins.
    pub const SYSTEM: Self = Self(Uuid::from_u128(1));
    /// The users of every tenant without a directory of its own.
    pub const SHARED: Self = Self(Uuid::from_u128(2));

    /// A tenant's own: all its users' if it is dedicated, and else those that a connection made.
    pub fn of(tenant: foundation::TenantId) -> Self {
        Self(tenant.0)
    }
}

#[derive(Clone, sqlx::FromRow)]
pub struct Account {
    pub id: AccountId,
    pub directory_id: DirectoryId,
    /// Absent if a connection made the account.
    pub email: Option<Email>,
    /// What pages call it.
    pub label: String,
    pub email_verified: bool,
    pub password_hash: Option<String>,
    /// Someone else chose the password, so it is good only for choosing another.
    pub password_temporary: bool,
    pub password_set_at: DateTime,
    /// Sealed.
    pub totp_secret: Option<Vec<u8>>,
    pub totp_step: i64,
    pub has_passkey: bool,
    pub wrong_codes: i64,
    /// Only a system admin has these two.
    pub username: Option<String>,
    pub read_only: bool,
    pub created_at: DateTime,
}

impl Account {
    pub fn is_system_admin(&self) -> bool {
        self.directory_id == DirectoryId::SYSTEM
    }

    pub fn is_shared(&self) -> bool {
        self.directory_id == DirectoryId::SHARED
    }

    pub fn area(&self) -> LoginArea {
        if self.is_system_admin() { LoginArea::Console } else { LoginArea::Users }
    }

    pub fn has_second_factor(&self) -> bool {
        self.totp_secret.is_some() || self.has_passkey
    }

    pub fn is_locked(&self) -> bool {
        self.wrong_codes >= MAX_WRONG_CODES
    }

    /// The person, once they have proved that the account is theirs.
    /// For acting on their own account, which support staff may change too.
    pub fn actor(&self) -> Actor {
        match self.email.clone().filter(|_| self.is_system_admin()) {
            Some(email) => Actor::SystemAdmin { id: self.id, email, read_only: false },
            None => Actor::Person { id: self.id },
        }
    }
}
