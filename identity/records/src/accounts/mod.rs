//! Accounts, and the directories that contain them.
//!
//! An **account** holds a person's credentials: an email, a password and second factors. A
//! **membership** ([`crate::members`]) gives an account a role, groups and a name in one tenant.
//! The API calls a membership a "user", and identifies it by the account's id. One account can be a
//! member of many tenants.
//!
//! # Directories
//!
//! A **directory** is a namespace for accounts, and has nothing to do with LDAP. Each account
//! belongs to exactly one. An email is unique only within a directory, so one person can have
//! several accounts with the same email. There are three kinds:
//!
//! - The system directory holds the system admins. They have no memberships.
//! - The shared directory holds accounts that can join any tenant that uses it, with one password
//!   for all of them. Other tenants rely on those credentials, so a tenant's admin must never be
//!   able to change them.
//! - A tenant's own directory holds accounts that belong to that tenant alone, so its admins may
//!   reset their credentials. A tenant with a dedicated directory keeps all its accounts there. A
//!   tenant that uses the shared directory has its own as well, for the accounts that SSO, SCIM or
//!   an import creates.
//!
//! An account is deleted with its last membership, unless it is reserved for the founder of a
//! tenant that is still being set up.
//!
//! # Lock order
//!
//! To avoid deadlocks on PostgreSQL, a transaction takes the locks that it needs in this order:
//!
//! 1. The tenant's row. This serializes changes to the tenant's members, which makes it safe to
//!    check the seat limit and the last admin. System admins have no tenant, so the advisory lock
//!    `system admins` takes its place.
//! 2. The account's row. Removing a tenant locks many accounts, and does so in the order of their
//!    ids, because another tenant with the same members may be removed at the same time.
//! 3. The rows that belong to the account, such as its memberships, sessions, grants and links.
//!
//! A transaction may skip a step: a change of password locks no tenant. [`store::save`] writes all
//! of an account's credentials, so read the account with [`store::lock`] before changing it.

pub mod account_links;
pub mod login_area;
pub mod store;
pub mod system_role;

use foundation::{AccountId, Actor, DateTime, Email, id_type};
use uuid::Uuid;

use crate::accounts::login_area::LoginArea;

/// This many wrong second-factor codes in a row lock the person out of their account.
const MAX_WRONG_CODES: i64 = 3;

id_type!(DirectoryId);

impl DirectoryId {
    /// The directory of system admins.
    pub const SYSTEM: Self = Self(Uuid::from_u128(1));
    /// The directory that all tenants without a dedicated one share.
    pub const SHARED: Self = Self(Uuid::from_u128(2));

    /// Returns the id of a tenant's own directory, which equals the tenant's id.
    pub fn of(tenant: foundation::TenantId) -> Self {
        Self(tenant.0)
    }
}

#[derive(Clone, sqlx::FromRow)]
pub struct Account {
    pub id: AccountId,
    pub directory_id: DirectoryId,
    /// An account that SSO created has no email of its own. Its membership may have one.
    pub email: Option<Email>,
    /// The name that pages show for the account: its email, or else a username.
    pub label: String,
    pub email_verified: bool,
    pub password_hash: Option<String>,
    /// Whether an admin chose the password. The person must then replace it when they sign in.
    pub password_temporary: bool,
    pub password_set_at: DateTime,
    /// Encrypted with the data key.
    pub totp_secret: Option<Vec<u8>>,
    /// The time step of the last TOTP code that was accepted. Only a later step is accepted next,
    /// so that a code works once.
    pub totp_step: i64,
    pub has_passkey: bool,
    /// The number of wrong second-factor codes since the last correct one.
    pub wrong_codes: i64,
    /// Only a system admin can have a username here. A member's is in the membership.
    pub username: Option<String>,
    /// Whether this system admin has the role `support`.
    pub read_only: bool,
    pub created_at: DateTime,
}

impl Account {
    pub fn is_system_admin(&self) -> bool {
        self.directory_id == DirectoryId::SYSTEM
    }

    /// Whether the account is in the shared directory, so that several tenants may rely on it.
    pub fn is_shared(&self) -> bool {
        self.directory_id == DirectoryId::SHARED
    }

    /// Returns where this account signs in.
    pub fn area(&self) -> LoginArea {
        if self.is_system_admin() { LoginArea::Console } else { LoginArea::Users }
    }

    pub fn has_second_factor(&self) -> bool {
        self.totp_secret.is_some() || self.has_passkey
    }

    /// Whether too many wrong codes have locked the person out. This is not a database lock.
    pub fn is_locked(&self) -> bool {
        self.wrong_codes >= MAX_WRONG_CODES
    }

    /// Returns the actor for recording what an authenticated person does to their own account.
    ///
    /// **Pass this actor only to `tx.record`, never to an operation that checks a permission.** For
    /// support staff it has `read_only: false`, because they may change their own password and
    /// second factors, and `tx.record` rejects read-only actors. An operation would take it for a
    /// full system admin.
    pub fn actor(&self) -> Actor {
        if self.is_system_admin()
            && let Some(email) = &self.email
        {
            return Actor::SystemAdmin { id: self.id, email: email.clone(), read_only: false };
        }
        Actor::Person { id: self.id }
    }
}
