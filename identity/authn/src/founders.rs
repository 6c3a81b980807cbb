//! The account of someone who signs up, which exists before their tenant does.

use foundation::ErrorCode;
use foundation::db::Tx;
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::mail::Mail;
use foundation::pages::Browser;
use foundation::{AccountId, Email, Error, Result, TenantId};
use identity_records::accounts::{Account, DirectoryId};
use identity_records::members::requests::Invitee;
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, clients, members};
use identity_sessions::auth_context::AuthContext;
use tenants::{AuthPolicy, DirectoryChoice, Tenant, Tier};

use crate::Authn;
use crate::credentials::{AccountScope, LoginError, PasswordCheck, set_password};
use crate::throttle::Throttle;

/// Where a founder's account is, or will be.
pub struct FounderAccount {
    directory: DirectoryId,
    email: Email,
    rules: PasswordRules,
    password_hash: Option<String>,
}

impl FounderAccount {
    /// Whether they sign in, rather than choose a password.
    pub fn has_password(&self) -> bool {
        self.password_hash.is_some()
    }

    pub fn password_hint(&self, locale: &Locale) -> String {
        self.rules.hint(locale)
    }
}

/// Someone who has confirmed their address and given an acceptable password.
pub struct VerifiedFounder {
    founder_account: FounderAccount,
    new_hash: Option<String>,
    auth: AuthContext,
}

impl Authn {
    /// Counts a mail that a stranger has asked for. False once the address has had enough.
    pub async fn count_requested_email(&self, tx: &mut Tx, kind: &str, to: &Email) -> Result<bool> {
        Throttle::of_mail(&self.cx, kind, to)?.count(tx).await
    }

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
        let elsewhere = match &account {
            Some(account) => self.records.strictest_policy(account, None).await?,
            None => AuthPolicy::default(),
        };
        let (rules, email) = (PasswordRules(tier.auth.and(elsewhere)), email.clone());
        Ok(FounderAccount {
            directory,
            email,
            rules,
            password_hash: account.and_then(|a| a.password_hash),
        })
    }

    /// Refuses with `password`, and a detail in the browser's language.
    pub async fn check_founder(
        &self,
        browser: &Browser,
        founder_account: FounderAccount,
        password: &str,
    ) -> Result<VerifiedFounder> {
        let (locale, now) = (browser.locale, self.cx.now());
        let refuse = |error: LoginError, reason| {
            let code = match error {
                LoginError::RateLimited => ErrorCode::PasswordThrottled,
                LoginError::Wrong | LoginError::NoConnection => ErrorCode::PasswordRejected,
            };
            Error::with_code(code, reason)
        };
        if !founder_account.has_password() {
            founder_account
                .rules
                .check(password, locale)
                .map_err(|why| refuse(LoginError::Wrong, why))?;
            let new_hash = Some(self.records.passwords.hash(password).await?);
            return Ok(VerifiedFounder {
                founder_account,
                new_hash,
                auth: AuthContext::by_password(password, now, now),
            });
        }
        let scope = AccountScope::Directory(founder_account.directory);
        match self.check_password(browser, scope, founder_account.email.as_str(), password).await? {
            PasswordCheck::Correct(_, auth) => {
                Ok(VerifiedFounder { founder_account, new_hash: None, auth })
            }
            PasswordCheck::Rejected(LoginError::Wrong) => {
                Err(refuse(LoginError::Wrong, locale.t(Message::PasswordWrong)))
            }
            PasswordCheck::Rejected(other) => Err(refuse(other, locale.t(other.message()))),
        }
    }

    /// Makes or locks the account. Absent if its password has changed since the check.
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

    /// From here on no other tenant's removal of this person takes their account away.
    pub async fn reserve_founder(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        id: AccountId,
    ) -> Result<()> {
        accounts::store::reserve_for_founder(tx, tenant, id).await
    }

    /// Some of the working tenants that the address has joined. Only for its owner's eyes.
    pub async fn workspaces_of(&self, email: &Email) -> Result<Vec<Tenant>> {
        let ids = members::store::tenants_joined_by_email(&self.cx.db, email).await?;
        let mut found = tenants::find_many(&self.cx.db, &ids).await?;
        found.retain(Tenant::is_active);
        found.truncate(5);
        Ok(found)
    }

    pub async fn log_founder_in(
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
        self.start_session(tx, browser, account, founder.auth, None).await.map(drop)
    }

    /// For a tenant that will not come to be. An account that belongs elsewhere stays.
    pub async fn remove_founder(&self, tx: &mut Tx, tenant: TenantId, id: AccountId) -> Result<()> {
        accounts::store::release_founder(tx, tenant).await?;
        accounts::store::delete_if_unused(tx, id).await?;
        accounts::store::delete_settings(tx, tenant).await
    }

    /// The application's home for the tenant, or else its portal.
    pub async fn entry_url(
        &self,
        db: &impl foundation::db::Read,
        tenant: &Tenant,
    ) -> Result<String> {
        let portal = || self.cx.public_url.join(&format!("/portal/{}", tenant.slug));
        Ok(clients::home_url_of(db, tenant).await?.unwrap_or_else(portal))
    }

    /// For the founder who has closed the tab.
    pub async fn send_ready_email(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        founder: &Invitee,
    ) -> Result<()> {
        let (locale, portal) = (founder.locale, format!("/portal/{}", tenant.slug));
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
