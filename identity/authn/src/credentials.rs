//! Finding the account that an address means, and checking or replacing its password.

use axum::http::StatusCode;
use foundation::db::{Db, Tx};
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{Actor, Email, Error, ErrorCode, Result, TenantId};
use identity_records::accounts::account_links::LinkPurpose;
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
use uuid::Uuid;

use crate::Authn;
use crate::throttle::Throttle;

/// Where to look an address up.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AccountScope {
    Console,
    Tenant(TenantId),
    AnyTenant,
    Directory(DirectoryId),
    /// A workspace that does not exist, which must fail like a wrong password.
    Nowhere,
}

impl AccountScope {
    /// Of a tenant's user, who may have named a workspace.
    pub fn of(tenant: Option<&tenants::Tenant>, is_named: bool) -> Self {
        match tenant {
            Some(tenant) => Self::Tenant(tenant.id),
            None if is_named => Self::Nowhere,
            None => Self::AnyTenant,
        }
    }

    pub fn tenant(self) -> Option<TenantId> {
        if let Self::Tenant(id) = self { Some(id) } else { None }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum LoginError {
    Wrong,
    RateLimited,
    /// Single sign-on was asked for, and nothing leads to a connection.
    NoConnection,
}

impl LoginError {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Wrong | Self::NoConnection => StatusCode::UNPROCESSABLE_ENTITY,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        }
    }

    pub fn message(self) -> Message {
        match self {
            Self::Wrong => Message::LoginFailed,
            Self::RateLimited => Message::LoginThrottled,
            Self::NoConnection => Message::SsoNone,
        }
    }
}

/// The result of checking a password. A wrong one has been counted and recorded.
pub enum PasswordCheck {
    Correct(Box<Account>, AuthContext),
    Rejected(LoginError),
}

/// The result of checking a password, when the caller decides whether to record a wrong one.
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

/// A wrong password that has been counted.
pub struct FailedLogin {
    throttle: Throttle,
    was_last: bool,
    tenant_id: Option<TenantId>,
    user_id: Option<foundation::AccountId>,
}

impl FailedLogin {
    pub async fn record(self, db: &Db) -> Result<()> {
        let (Self { tenant_id, user_id, was_last, .. }, mut tx) = (self, db.begin().await?);
        tx.record(&Actor::System, SignInFailed { tenant_id, user_id }).await?;
        if was_last {
            tx.record(&Actor::System, SignInThrottled { tenant_id, user_id }).await?;
        }
        tx.commit().await
    }

    /// For a password that was meant for a directory, and right there.
    pub async fn discard(self, db: &Db) -> Result<()> {
        self.throttle.undo_count(db).await
    }
}

impl Authn {
    /// Checks a password, and records a wrong one in the audit log.
    ///
    /// Every kind of wrong answer costs the same work, whether the account exists or not.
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
                PasswordCheck::Rejected(LoginError::Wrong)
            }
        })
    }

    /// The same, but leaves it to the caller to record a wrong one.
    pub async fn try_password(
        &self,
        browser: &Browser,
        scope: AccountScope,
        email: &str,
        password: &str,
    ) -> Result<PasswordAttempt> {
        let (db, email) = (&self.cx.db, email.parse::<Email>().ok());
        let account = match &email {
            Some(email) => self.account_in(scope, email).await?,
            None => None,
        };
        let is_console =
            matches!(scope, AccountScope::Console | AccountScope::Directory(DirectoryId::SYSTEM));
        let throttle =
            Throttle::of_passwords(&self.cx, browser, is_console, email, account.as_ref());
        let throttle = throttle.await?;
        if throttle.is_exhausted(db, self.cx.now()).await? {
            return Ok(PasswordAttempt::RateLimited);
        }
        let hash = account.as_ref().and_then(|account| account.password_hash.as_deref());
        let is_right = self.records.passwords.verify(password, hash).await?;
        // Guesses sent all at once have passed the first check together.
        if throttle.is_exhausted(db, self.cx.now()).await? {
            return Ok(PasswordAttempt::RateLimited);
        }
        let user_id = account.as_ref().map(|account| account.id);
        if let Some(account) = account.filter(|_| is_right) {
            let auth = AuthContext::by_password(password, account.password_set_at, self.cx.now());
            let account = self.upgrade(account, password).await?;
            return Ok(PasswordAttempt::Correct(Box::new(account), auth));
        }
        let mut tx = db.begin().await?;
        throttle.count(&mut tx).await?;
        let was_last = throttle.is_exhausted(&tx, tx.now()).await?;
        tx.commit().await?;
        Ok(PasswordAttempt::Wrong(FailedLogin {
            throttle,
            was_last,
            tenant_id: scope.tenant(),
            user_id,
        }))
    }

    /// Replaces an imported hash with one of ours, now that the password is known.
    async fn upgrade(&self, account: Account, password: &str) -> Result<Account> {
        if account.password_hash.as_deref().is_none_or(hash::is_current) {
            return Ok(account);
        }
        let hash = self.records.passwords.hash(password).await?;
        let mut tx = self.cx.db.begin().await?;
        let found = accounts::store::lock(&mut tx, account.id).await?;
        let Some(mut now) = found.filter(|now| now.password_set_at == account.password_set_at)
        else {
            return Ok(account);
        };
        // Unless another sign-in has just done it.
        if now.password_hash == account.password_hash {
            now.password_hash = Some(hash);
            accounts::store::save(&mut tx, &now).await?;
        }
        tx.commit().await.map(|()| now)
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

    /// Replaces the password of whoever is signed in, or says why this one will not do.
    pub async fn change_password(
        &self,
        browser: &Browser,
        session: &mut Session,
        password: &str,
    ) -> Result<NewPassword> {
        let (account, locale) = (&session.account, browser.locale);
        if let NewPassword::Rejected(error) =
            self.check_new_password(account, password, locale).await?
        {
            return Ok(NewPassword::Rejected(error));
        }
        let hash = self.records.passwords.hash(password).await?;
        let mut tx = self.cx.db.begin().await?;
        session.account = lock_unchanged(&mut tx, account, browser).await?;
        set_password(&mut tx, &mut session.account, hash, Some(session.id)).await?;
        let chosen = AuthContext::by_password(password, tx.now(), tx.now()).password;
        session.auth.password = chosen.filter(|_| session.auth.upstream.is_none());
        if !session::store::save_auth_context(&mut tx, session).await? {
            return Err(expired(locale));
        }
        tx.commit().await?;
        Ok(NewPassword::Accepted)
    }

    pub(crate) async fn account_in(
        &self,
        scope: AccountScope,
        email: &Email,
    ) -> Result<Option<Account>> {
        let db = &self.cx.db;
        let directory = match scope {
            AccountScope::Console => Some(DirectoryId::SYSTEM),
            AccountScope::Tenant(tenant) => {
                return accounts::store::find_in(db, tenant, email).await;
            }
            AccountScope::AnyTenant => return Self::account_anywhere(db, email).await,
            AccountScope::Directory(directory) => Some(directory),
            AccountScope::Nowhere => None,
        };
        match directory {
            Some(directory) => accounts::store::find(db, directory, email).await,
            None => Ok(None),
        }
    }

    /// A verified domain names a tenant, if the address has an account that can enter it.
    async fn account_anywhere(db: &Db, email: &Email) -> Result<Option<Account>> {
        if let Some(tenant) = domains::owner_of_email(db, email).await?
            && let Some(account) = accounts::store::find_in(db, tenant, email).await?
            && active_member(db, tenant, account.id).await?.is_some()
        {
            return Ok(Some(account));
        }
        accounts::store::find_anywhere(db, email).await
    }
}

/// Locks the account, unless its password has changed since it was read.
pub async fn lock_unchanged(tx: &mut Tx, read: &Account, browser: &Browser) -> Result<Account> {
    let found = accounts::store::lock(tx, read.id).await?;
    let changed =
        || Error::with_code(ErrorCode::Expired, browser.locale.t(Message::ErrorRequestExpired));
    found.filter(|now| now.password_hash == read.password_hash).ok_or_else(changed)
}

/// Stores a password that the person chose, and ends all that the old one opened but `keep`.
pub(crate) async fn set_password(
    tx: &mut Tx,
    account: &mut Account,
    hash: String,
    keep: Option<Uuid>,
) -> Result<()> {
    account.password_hash = Some(hash);
    (account.password_temporary, account.password_set_at) = (false, tx.now());
    accounts::store::save(tx, account).await?;
    session::store::delete_all(tx, account.id, keep).await?;
    grants::end_all(tx, account.id).await?;
    account_links::delete(tx, account.id, LinkPurpose::Reset).await?;
    tx.record(&account.actor(), PasswordSet { tenant_id: None, user_id: account.id }).await
}
