//! Finds the account for an email, and checks or replaces its password.
//!
//! # Invariants of the password check
//!
//! **A failed check does not reveal whether the account exists.** An unknown email, an unknown
//! workspace and an account without a password all fail as a wrong password does. Each costs one
//! password hash, and counts against rate limits that are keyed by the email, not by the account.
//!
//! **A burst of parallel guesses is cut off at the rate limit.** Only wrong passwords are counted,
//! so the count comes after the hash, and many requests can pass the first check of the limit
//! together. The limit is therefore checked again after the hash. If it has been reached by then,
//! the result is "rate limited" even for the correct password.
//!
//! **Guessing does not lock the owner out of a device that they have used.** Wrong passwords never
//! lock an account, and a known device has a counter of its own. [`crate::throttle`] has the
//! limits.
//!
//! **A password that was replaced during the check starts no session.** Hashing is slow, so no
//! transaction is open while it runs. Code that acts on a correct password first calls
//! [`lock_if_password_unchanged`]. The page that links an SSO identity is the exception: it does
//! so only for an account with a second factor.

use axum::http::StatusCode;
use foundation::db::{Db, Tx};
use foundation::i18n::{Locale, Message};
use foundation::pages::Browser;
use foundation::{AccountId, Actor, Email, Error, ErrorCode, Result, TenantId};
use identity_records::accounts::account_links::LinkPurpose;
use identity_records::accounts::login_area::LoginArea;
use identity_records::accounts::{Account, DirectoryId, account_links};
use identity_records::events::{PasswordSet, SignInFailed, SignInThrottled};
use identity_records::link_errors::expired;
use identity_records::members::eligibility::active_member;
use identity_records::passwords::hash;
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, domains};
use identity_sessions::auth_context::AuthContext;
use identity_sessions::session::Session;
use identity_sessions::{grants, session};
use serde::{Deserialize, Serialize};
use tenants::Tenant;
use uuid::Uuid;

use crate::Authn;
use crate::throttle::Throttle;

/// Where to look for the account of an email. One email can have an account in each directory.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AccountScope {
    /// Among the system admins.
    Console,
    /// Among the accounts that this tenant uses.
    Tenant(TenantId),
    /// The person has not said which tenant they want.
    AnyTenant,
    /// In exactly this directory.
    Directory(DirectoryId),
    /// The person named a workspace that does not exist. This must fail like a wrong password.
    Nowhere,
}

impl AccountScope {
    /// The scope for a tenant's user. `tenant` is the tenant that was found, and `was_named` says
    /// whether the person asked for one.
    pub fn of(tenant: Option<&Tenant>, was_named: bool) -> Self {
        match tenant {
            Some(tenant) => Self::Tenant(tenant.id),
            None if was_named => Self::Nowhere,
            None => Self::AnyTenant,
        }
    }

    /// Whether the scope holds system admins or tenants' users.
    fn area(self) -> LoginArea {
        match self {
            Self::Console | Self::Directory(DirectoryId::SYSTEM) => LoginArea::Console,
            _ => LoginArea::Users,
        }
    }

    pub fn tenant(self) -> Option<TenantId> {
        if let Self::Tenant(id) = self { Some(id) } else { None }
    }
}

/// Why a sign-in form was rejected.
#[derive(Clone, Copy, PartialEq)]
pub enum LoginError {
    /// The email, the password or the workspace is wrong. The person is not told which.
    InvalidCredentials,
    RateLimited,
    /// The person asked for single sign-on, but no connection matches their email or workspace.
    NoConnection,
}

impl LoginError {
    pub fn status(self) -> StatusCode {
        match self {
            Self::InvalidCredentials | Self::NoConnection => StatusCode::UNPROCESSABLE_ENTITY,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        }
    }

    pub fn message(self) -> Message {
        match self {
            Self::InvalidCredentials => Message::LoginFailed,
            Self::RateLimited => Message::LoginThrottled,
            Self::NoConnection => Message::SsoNone,
        }
    }
}

/// The result of checking a password. A wrong password has already been counted and recorded.
pub enum PasswordCheck {
    Correct(Box<Account>, AuthContext),
    Rejected(LoginError),
}

/// The result of checking a password, when the caller decides whether a wrong one is recorded.
pub enum PasswordAttempt {
    Correct(Box<Account>, AuthContext),
    Wrong(FailedLogin),
    RateLimited,
}

/// Whether a password that a person has chosen is acceptable.
#[must_use]
pub enum NewPassword {
    Accepted,
    /// The text tells the person, in their language, what is wrong with the password.
    Rejected(String),
}

/// A wrong password that has been counted against the rate limit, but is not in the audit log yet.
pub struct FailedLogin {
    throttle: Throttle,
    /// Whether this attempt was the last one that the rate limit allows.
    reached_limit: bool,
    tenant_id: Option<TenantId>,
    user_id: Option<AccountId>,
}

impl FailedLogin {
    /// Writes the failure to the audit log.
    pub async fn record(self, db: &Db) -> Result<()> {
        let Self { tenant_id, user_id, reached_limit, .. } = self;
        let mut tx = db.begin().await?;
        tx.record(&Actor::System, SignInFailed { tenant_id, user_id }).await?;
        if reached_limit {
            tx.record(&Actor::System, SignInThrottled { tenant_id, user_id }).await?;
        }
        tx.commit().await
    }

    /// Takes back the count, because the password turned out to be correct for an LDAP
    /// connection.
    pub async fn discard(self, db: &Db) -> Result<()> {
        self.throttle.undo_count(db).await
    }
}

impl Authn {
    /// Checks a password, and records a wrong one in the audit log.
    pub async fn check_password(
        &self,
        browser: &Browser,
        scope: AccountScope,
        email: &str,
        password: &str,
    ) -> Result<PasswordCheck> {
        Ok(match self.try_password(browser, scope, email, password).await? {
            PasswordAttempt::Correct(account, auth) => PasswordCheck::Correct(account, auth),
            PasswordAttempt::RateLimited => PasswordCheck::Rejected(LoginError::RateLimited),
            PasswordAttempt::Wrong(failed) => {
                failed.record(&self.cx.db).await?;
                PasswordCheck::Rejected(LoginError::InvalidCredentials)
            }
        })
    }

    /// Checks a password and counts a wrong one, but leaves the audit log to the caller.
    pub async fn try_password(
        &self,
        browser: &Browser,
        scope: AccountScope,
        email: &str,
        password: &str,
    ) -> Result<PasswordAttempt> {
        let db = &self.cx.db;
        let email = email.parse::<Email>().ok();
        let account = match &email {
            Some(email) => self.find_account(scope, email).await?,
            None => None,
        };

        let throttle =
            Throttle::for_passwords(&self.cx, browser, scope.area(), email, account.as_ref())
                .await?;
        if throttle.is_exhausted(db, self.cx.now()).await? {
            return Ok(PasswordAttempt::RateLimited);
        }
        let hash = account.as_ref().and_then(|account| account.password_hash.as_deref());
        let is_correct = self.records.passwords.verify(password, hash).await?;
        // Parallel guesses all pass the first check, so the limit is checked again.
        if throttle.is_exhausted(db, self.cx.now()).await? {
            return Ok(PasswordAttempt::RateLimited);
        }

        let user_id = account.as_ref().map(|account| account.id);
        if is_correct && let Some(account) = account {
            let auth = AuthContext::by_password(password, account.password_set_at, self.cx.now());
            let account = self.upgrade_hash(account, password).await?;
            return Ok(PasswordAttempt::Correct(Box::new(account), auth));
        }

        let mut tx = db.begin().await?;
        throttle.count(&mut tx).await?;
        let reached_limit = throttle.is_exhausted(&tx, tx.now()).await?;
        tx.commit().await?;
        Ok(PasswordAttempt::Wrong(FailedLogin {
            throttle,
            reached_limit,
            tenant_id: scope.tenant(),
            user_id,
        }))
    }

    /// Replaces an imported hash with one in Tenantry's current format, which is possible only
    /// while the password is at hand. Returns the account with the hash that is now stored.
    async fn upgrade_hash(&self, account: Account, password: &str) -> Result<Account> {
        if account.password_hash.as_deref().is_none_or(hash::is_current) {
            return Ok(account);
        }
        let hash = self.records.passwords.hash(password).await?;
        let mut tx = self.cx.db.begin().await?;
        let locked = accounts::store::lock(&mut tx, account.id).await?;
        let Some(mut current) =
            locked.filter(|current| current.password_set_at == account.password_set_at)
        else {
            // The password has been replaced, which `lock_if_password_unchanged` will detect.
            return Ok(account);
        };
        // A concurrent sign-in may have upgraded the hash already.
        if current.password_hash == account.password_hash {
            current.password_hash = Some(hash);
            accounts::store::save(&mut tx, &current).await?;
        }
        tx.commit().await?;
        Ok(current)
    }

    /// Checks a new password against the policies of all of the account's tenants, and against
    /// the account's current password.
    pub async fn check_new_password(
        &self,
        account: &Account,
        password: &str,
        locale: Locale,
    ) -> Result<NewPassword> {
        let rules = PasswordRules(self.records.strictest_policy(account, None).await?);
        if let Err(reason) = rules.check(password, locale) {
            return Ok(NewPassword::Rejected(reason));
        }
        if self.records.passwords.verify(password, account.password_hash.as_deref()).await? {
            return Ok(NewPassword::Rejected(locale.t(Message::PasswordUnchanged)));
        }
        Ok(NewPassword::Accepted)
    }

    /// Replaces the password of the signed-in person, if the new one is acceptable. The account's
    /// other sessions end, and this one continues.
    pub async fn change_password(
        &self,
        browser: &Browser,
        session: &mut Session,
        password: &str,
    ) -> Result<NewPassword> {
        let account = &session.account;
        let locale = browser.locale;
        if let NewPassword::Rejected(reason) =
            self.check_new_password(account, password, locale).await?
        {
            return Ok(NewPassword::Rejected(reason));
        }
        let hash = self.records.passwords.hash(password).await?;
        let mut tx = self.cx.db.begin().await?;
        session.account = lock_if_password_unchanged(&mut tx, account, browser).await?;
        set_password(&mut tx, &mut session.account, hash, Some(session.id)).await?;

        // A session that began with SSO does not become a password session.
        let by_password = AuthContext::by_password(password, tx.now(), tx.now());
        let is_sso = session.auth.sso.is_some();
        session.auth.password = if is_sso { None } else { by_password.password };
        if !session::store::save_auth_context(&mut tx, session).await? {
            return Err(expired(locale));
        }
        tx.commit().await?;
        Ok(NewPassword::Accepted)
    }

    pub(crate) async fn find_account(
        &self,
        scope: AccountScope,
        email: &Email,
    ) -> Result<Option<Account>> {
        let db = &self.cx.db;
        match scope {
            AccountScope::Console => accounts::store::find(db, DirectoryId::SYSTEM, email).await,
            AccountScope::Tenant(tenant) => {
                accounts::store::find_for_tenant(db, tenant, email).await
            }
            AccountScope::AnyTenant => Self::find_account_in_any_tenant(db, email).await,
            AccountScope::Directory(directory) => accounts::store::find(db, directory, email).await,
            AccountScope::Nowhere => Ok(None),
        }
    }

    /// Prefers the tenant that has verified the email's domain, if the email belongs to one of its
    /// active members.
    async fn find_account_in_any_tenant(db: &Db, email: &Email) -> Result<Option<Account>> {
        if let Some(tenant) = domains::owner_of_email(db, email).await?
            && let Some(account) = accounts::store::find_for_tenant(db, tenant, email).await?
            && active_member(db, tenant, account.id).await?.is_some()
        {
            return Ok(Some(account));
        }
        accounts::store::find_without_tenant(db, email).await
    }
}

/// Locks the account, and returns its current row. Fails if the account has been deleted, or its
/// password has changed, since `account` was read.
pub async fn lock_if_password_unchanged(
    tx: &mut Tx,
    account: &Account,
    browser: &Browser,
) -> Result<Account> {
    match accounts::store::lock(tx, account.id).await? {
        Some(current) if current.password_hash == account.password_hash => Ok(current),
        _ => Err(Error::with_code(
            ErrorCode::Expired,
            browser.locale.t(Message::ErrorRequestExpired),
        )),
    }
}

/// Stores a password that the person chose. It also ends the account's grants, its reset links, and
/// all of its sessions except `session_to_keep`.
pub(crate) async fn set_password(
    tx: &mut Tx,
    account: &mut Account,
    hash: String,
    session_to_keep: Option<Uuid>,
) -> Result<()> {
    account.password_hash = Some(hash);
    account.password_temporary = false;
    account.password_set_at = tx.now();
    accounts::store::save(tx, account).await?;
    session::store::delete_all(tx, account.id, session_to_keep).await?;
    grants::end_all(tx, account.id).await?;
    account_links::delete(tx, account.id, LinkPurpose::Reset).await?;
    tx.record(&account.actor(), PasswordSet { tenant_id: None, user_id: account.id }).await
}
