//! Unlocks an account after too many wrong second-factor codes, through an emailed link.

use foundation::db::Tx;
use foundation::i18n::{Locale, Message};
use foundation::mail::Mail;
use foundation::{Context, Result};
use identity_records::accounts::account_links::LinkPurpose;
use identity_records::accounts::login_area::LoginArea;
use identity_records::accounts::{Account, account_links};
use identity_records::{members, second_factors};

use crate::Authn;
use crate::throttle::{RateLimit, Throttle};

const LIFETIME_HOURS: i64 = 24;

impl Authn {
    /// Sends the unlock link again, if the account is still locked.
    pub async fn resend_unlock_link(&self, account: &Account) -> Result<()> {
        if !account.is_locked() {
            return Ok(());
        }
        let mut tx = self.cx.db.begin().await?;
        send_link(&self.cx, &mut tx, account).await?;
        tx.commit().await
    }

    /// Returns the account that an unlock link is for, without using the link up.
    pub async fn open_unlock_link(&self, token: &str, locale: Locale) -> Result<Account> {
        account_links::find_account(&self.cx, token, LinkPurpose::Unlock, locale).await
    }

    /// Uses up the link and unlocks its account. Returns where the person can now sign in.
    pub async fn unlock_with_link(&self, token: &str, locale: Locale) -> Result<LoginArea> {
        let account = self.open_unlock_link(token, locale).await?;
        let mut tx = self.cx.db.begin().await?;
        let account = account_links::redeem(&mut tx, token, account.id, locale).await?;
        let area = account.area();
        second_factors::unlock(&mut tx, &account.actor(), account, None).await?;
        tx.commit().await?;
        Ok(area)
    }
}

/// Queues an email with an unlock link, unless the rate limit on emails has been reached.
pub(crate) async fn send_link(cx: &Context, tx: &mut Tx, account: &Account) -> Result<()> {
    // An account that SSO created has no email of its own, so its member's email is used.
    let to = match &account.email {
        Some(email) => Some(email.clone()),
        None => members::store::email_of(tx, account.id).await?,
    };
    let Some(to) = to else { return Ok(()) };
    if Throttle::for_emails(cx, "unlock", &to)?.count(tx).await? == RateLimit::Exceeded {
        return Ok(());
    }

    let token = account_links::issue(tx, account.id, LinkPurpose::Unlock, LIFETIME_HOURS).await?;
    let locale = members::store::locale_of(tx, account.id).await?;
    let mail = Mail {
        to,
        locale,
        subject: locale.t(Message::LockedTitle),
        lead: locale.t(Message::MailUnlockLead),
        action: locale.t(Message::UnlockSubmit),
        link: cx.public_url.join(&format!("/unlock?token={token}")),
        details: vec![locale.t(Message::mail_unlock_advice(LIFETIME_HOURS))],
    };
    mail.queue(cx, tx, None).await
}
