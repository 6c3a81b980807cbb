//! Manages the account of a founder: the person who signs up and so creates a new tenant.
//!
//! The account exists before the tenant does. The `onboarding` crate calls these operations, mostly
//! inside its own transactions.

use foundation::db::{Read, Tx};
use foundation::i18n::{Locale, Message};
use foundation::mail::Mail;
use foundation::pages::Browser;
use foundation::{AccountId, Email, Error, ErrorCode, Result, TenantId};
use identity_records::accounts::{Account, DirectoryId};
use identity_records::members::requests::Invitee;
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, clients, members};
use identity_sessions::auth_context::AuthContext;
use tenants::{AuthPolicy, DirectoryChoice, Tenant, Tier};

use crate::Authn;
use crate::credentials::{AccountScope, LoginError, PasswordCheck, set_password};
use crate::throttle::{RateLimit, Throttle};

/// The most tenants that [`Authn::workspaces_of`] returns.
const MAX_LISTED_WORKSPACES: usize = 5;

/// A founder's account, which may not exist yet.
pub struct FounderAccount {
    directory: DirectoryId,
    email: Email,
    rules: PasswordRules,
    password_hash: Option<String>,
}

impl FounderAccount {
    /// Whether the founder must enter their existing password, instead of choosing one.
    pub fn has_password(&self) -> bool {
        self.password_hash.is_some()
    }

    /// Describes the rules for a new password.
    pub fn password_hint(&self, locale: &Locale) -> String {
        self.rules.hint(locale)
    }
}

/// A founder who has confirmed their email, and has entered a correct or acceptable password.
pub struct VerifiedFounder {
    founder_account: FounderAccount,
    /// The hash of the password that the founder chose. `None` if they already had a password.
    new_hash: Option<String>,
    auth: AuthContext,
}

impl Authn {
    /// Counts an email that an anonymous visitor has asked for, and returns whether the rate limit
    /// allows sending it.
    pub async fn count_requested_email(&self, tx: &mut Tx, kind: &str, to: &Email) -> Result<bool> {
        let throttle = Throttle::for_emails(&self.cx, kind, to)?;
        Ok(throttle.count(tx).await? == RateLimit::Within)
    }

    /// Looks for the founder's account in the directory that the new tenant will use.
    pub async fn founder_account(
        &self,
        tenant: TenantId,
        tier: &Tier,
        email: &Email,
    ) -> Result<FounderAccount> {
        let directory = match tier.directory {
            DirectoryChoice::Shared => DirectoryId::SHARED,
            DirectoryChoice::Dedicated => DirectoryId::of(tenant),
        };
        let account = accounts::store::find(&self.cx.db, directory, email).await?;
        let other_tenants_policy = match &account {
            Some(account) => self.records.strictest_policy(account, None).await?,
            None => AuthPolicy::default(),
        };
        Ok(FounderAccount {
            directory,
            email: email.clone(),
            rules: PasswordRules(tier.auth.tightened_by(other_tenants_policy)),
            password_hash: account.and_then(|account| account.password_hash),
        })
    }

    /// Checks the founder's existing password, or checks a new one against the rules.
    ///
    /// Fails with `PasswordRejected` or `PasswordThrottled`, explained in the browser's language.
    pub async fn check_founder_password(
        &self,
        browser: &Browser,
        founder_account: FounderAccount,
        password: &str,
    ) -> Result<VerifiedFounder> {
        let locale = browser.locale;
        let now = self.cx.now();
        if !founder_account.has_password() {
            if let Err(reason) = founder_account.rules.check(password, locale) {
                return Err(Error::with_code(ErrorCode::PasswordRejected, reason));
            }
            let new_hash = Some(self.records.passwords.hash(password).await?);
            let auth = AuthContext::by_password(password, now, now);
            return Ok(VerifiedFounder { founder_account, new_hash, auth });
        }

        let scope = AccountScope::Directory(founder_account.directory);
        match self.check_password(browser, scope, founder_account.email.as_str(), password).await? {
            PasswordCheck::Correct(_, auth) => {
                Ok(VerifiedFounder { founder_account, new_hash: None, auth })
            }
            PasswordCheck::Rejected(error) => Err(password_error(error, locale)),
        }
    }

    /// Locks the founder's account, and creates it first if necessary. Returns `None` if its
    /// password has changed since [`Self::check_founder_password`].
    pub async fn lock_founder(
        &self,
        tx: &mut Tx,
        founder: &VerifiedFounder,
    ) -> Result<Option<AccountId>> {
        let FounderAccount { directory, email, password_hash, .. } = &founder.founder_account;
        if *directory != DirectoryId::SHARED {
            accounts::store::insert_directory(tx, *directory).await?;
        }
        let (account, _) = accounts::store::ensure(tx, *directory, email).await?;
        Ok((account.password_hash == *password_hash).then_some(account.id))
    }

    /// Reserves the account for the new tenant, so that it is not deleted if another tenant removes
    /// this person before onboarding has made them a member.
    pub async fn reserve_founder(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        id: AccountId,
    ) -> Result<()> {
        accounts::store::reserve_for_founder(tx, tenant, id).await
    }

    /// Returns a few of the active tenants that this email has joined. Show them only to the owner
    /// of the email.
    pub async fn workspaces_of(&self, email: &Email) -> Result<Vec<Tenant>> {
        let ids = members::store::tenants_joined_by_email(&self.cx.db, email).await?;
        let mut workspaces = tenants::find_many(&self.cx.db, &ids).await?;
        workspaces.retain(Tenant::is_active);
        workspaces.truncate(MAX_LISTED_WORKSPACES);
        Ok(workspaces)
    }

    /// Marks the founder's email as verified, stores a newly chosen password, and starts a session.
    pub async fn log_in_founder(
        &self,
        tx: &mut Tx,
        browser: &mut Browser,
        founder: VerifiedFounder,
        id: AccountId,
    ) -> Result<()> {
        let account =
            accounts::store::get(tx, id).await?.ok_or_else(|| Error::not_found("account"))?;
        let mut account = Account { email_verified: true, ..account };
        match founder.new_hash {
            Some(hash) => set_password(tx, &mut account, hash, None).await?,
            None => accounts::store::save(tx, &account).await?,
        }
        self.start_session(tx, browser, account, founder.auth, None).await?;
        Ok(())
    }

    /// Cleans up after a signup whose tenant will not be created. The account is kept if another
    /// tenant uses it.
    pub async fn remove_founder(&self, tx: &mut Tx, tenant: TenantId, id: AccountId) -> Result<()> {
        accounts::store::release_founder(tx, tenant).await?;
        accounts::store::delete_if_unused(tx, id).await?;
        accounts::store::delete_settings(tx, tenant).await
    }

    /// Returns the application's home URL for the tenant, or the tenant's portal if there is none.
    pub async fn entry_url(&self, db: &impl Read, tenant: &Tenant) -> Result<String> {
        let portal = || self.cx.public_url.join(&format!("/portal/{}", tenant.slug));
        Ok(clients::home_url_of(db, tenant).await?.unwrap_or_else(portal))
    }

    /// Queues the email that says the tenant is ready, in case the founder has closed the page.
    pub async fn send_ready_email(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        founder: &Invitee,
    ) -> Result<()> {
        let locale = founder.locale;
        let portal = format!("/portal/{}", tenant.slug);
        let mail = Mail {
            to: founder.email.clone(),
            locale,
            subject: locale.t(Message::mail_ready_subject(&tenant.name)),
            lead: locale.t(Message::MailReadyLead),
            action: locale.t(Message::OpenApplication),
            link: self.entry_url(tx, tenant).await?,
            details: vec![
                locale.t(Message::mail_workspace(format!("{} ({})", tenant.name, tenant.slug))),
                locale.t(Message::mail_ready_portal(self.cx.public_url.join(&portal))),
            ],
        };
        mail.queue(&self.cx, tx, Some(tenant.id)).await
    }
}

fn password_error(error: LoginError, locale: Locale) -> Error {
    let (code, message) = match error {
        LoginError::InvalidCredentials => (ErrorCode::PasswordRejected, Message::PasswordWrong),
        LoginError::NoConnection => (ErrorCode::PasswordRejected, error.message()),
        LoginError::RateLimited => (ErrorCode::PasswordThrottled, error.message()),
    };
    Error::with_code(code, locale.t(message))
}
