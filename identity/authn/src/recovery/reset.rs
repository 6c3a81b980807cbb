//! Resets a forgotten password, through a link that is sent by email.

use std::sync::Arc;

use foundation::i18n::{Locale, Message};
use foundation::mail::Mail;
use foundation::outbox::{Failure, Job, Lane, Lease};
use foundation::pages::Browser;
use foundation::{AccountId, Actor, Email, Result, TenantId};
use identity_records::accounts::account_links::LinkPurpose;
use identity_records::accounts::{Account, account_links};
use identity_records::events::PasswordResetRequested;
use identity_records::members;
use identity_records::passwords::rules::PasswordRules;
use identity_sessions::auth_context::AuthContext;
use identity_sessions::session::Session;
use serde::{Deserialize, Serialize};

use crate::Authn;
use crate::credentials::{AccountScope, set_password};
use crate::login_flow::{LoginFlow, with_query};
use crate::throttle::{RateLimit, Throttle};

const SEALING_PURPOSE: &str = "password reset";

const LIFETIME_HOURS: i64 = 1;

/// The job that sends a reset link. The job looks the account up, not the page, so that the page's
/// response time does not reveal whether the account exists.
#[derive(Serialize, Deserialize)]
pub struct MailResetLink {
    #[serde(rename = "realm")]
    scope: AccountScope,
    /// The email, and the Tenantry page to return to afterwards, as a sealed pair.
    sealed: String,
}

impl Job for MailResetLink {
    const KIND: &'static str = "identity.mail_reset_link";

    fn lane(&self) -> Lane {
        Lane::Mail
    }

    fn tenant(&self) -> Option<TenantId> {
        None
    }
}

impl Authn {
    /// Queues the job that sends a reset link, if the email turns out to have an account.
    pub async fn request_password_reset(&self, flow: &LoginFlow, email: &Email) -> Result<()> {
        let mut tx = self.cx.db.begin().await?;
        let sealed = self.cx.data_key.seal_text(SEALING_PURPOSE, &(email, flow.next()))?;
        tx.enqueue(&MailResetLink { scope: flow.scope(), sealed }).await?;
        tx.commit().await
    }

    /// Returns the account that a reset link is for, and the rules for its new password.
    pub async fn open_reset_link(
        &self,
        token: &str,
        locale: Locale,
    ) -> Result<(Account, PasswordRules)> {
        let account =
            account_links::find_account(&self.cx, token, LinkPurpose::Reset, locale).await?;
        let rules = PasswordRules(self.records.strictest_policy(&account, None).await?);
        Ok((account, rules))
    }

    /// Uses up the link, stores a password that has passed [`Self::check_new_password`], and
    /// starts a session. The link replaces only the password: a second factor is still needed.
    pub async fn reset_password(
        &self,
        browser: &mut Browser,
        token: &str,
        account: AccountId,
        password: &str,
    ) -> Result<Session> {
        let hash = self.records.passwords.hash(password).await?;
        let mut tx = self.cx.db.begin().await?;
        let mut account = account_links::redeem(&mut tx, token, account, browser.locale).await?;
        account.email_verified = true;
        set_password(&mut tx, &mut account, hash, None).await?;
        let auth = AuthContext::by_password(password, tx.now(), tx.now());
        let session = self.start_session(&mut tx, browser, account, auth, None).await?;
        tx.commit().await?;
        Ok(session)
    }
}

/// Handles [`MailResetLink`]. It sends nothing if the email has no account, if the account may not
/// get a password, or if the rate limit on emails has been reached.
pub async fn send_reset_link(
    authn: Arc<Authn>,
    job: MailResetLink,
    lease: Lease,
) -> Result<(), Failure> {
    let cx = &authn.cx;
    let (email, next): (Email, String) = cx.data_key.open_text(SEALING_PURPOSE, &job.sealed)?;
    let account = authn.find_account(job.scope, &email).await?;
    let Some(account) = account else { return Ok(()) };
    if !may_reset_password(&authn, &account).await? {
        return Ok(());
    }

    let mut tx = cx.db.begin().await?;
    let throttle = Throttle::for_emails(cx, &format!("reset {}", account.id), &email)?;
    if throttle.count(&mut tx).await? == RateLimit::Exceeded {
        return Ok(());
    }
    let token =
        account_links::issue(&mut tx, account.id, LinkPurpose::Reset, LIFETIME_HOURS).await?;

    let locale = members::store::locale_of(&tx, account.id).await?;
    let mut route = format!("/password/reset?token={token}");
    if !next.is_empty() {
        route = with_query(&route, &[("next", &next)]);
    }
    let mail = Mail {
        to: email,
        locale,
        subject: locale.t(Message::ForgotTitle),
        lead: locale.t(Message::MailResetLead),
        action: locale.t(Message::ResetTitle),
        link: cx.public_url.join(&route),
        details: vec![locale.t(Message::MailResetAdvice)],
    };
    mail.queue(cx, &mut tx, None).await?;
    let requested = PasswordResetRequested { tenant_id: None, user_id: account.id };
    tx.record(&Actor::System, requested).await?;
    lease.complete(tx).await
}

/// An account without a password, such as one that SCIM created, may get one only if its tenant
/// cannot sign it in with SSO.
async fn may_reset_password(authn: &Authn, account: &Account) -> Result<bool> {
    if account.password_hash.is_some() {
        return Ok(true);
    }
    let db = &authn.cx.db;
    let tenant_by_email_domain = members::store::directory_owner(db, account.id).await?;
    let Some((tenant_id, has_connection)) = tenant_by_email_domain else { return Ok(false) };
    let tier = tenants::find(db, tenant_id).await?.tier;
    let can_use_sso = has_connection && authn.records.tiers.get(&tier)?.auth.sso;
    Ok(!can_use_sso)
}
