//! Unlocks an account that wrong codes have locked, through a link that is sent by email.

use foundation::db::Tx;
use foundation::i18n::Locale;
use foundation::i18n::Message;
use foundation::mail::Mail;
use foundation::{Context, Result};
use identity_records::accounts::account_links::LinkPurpose;
use identity_records::accounts::login_area::LoginArea;
use identity_records::accounts::{Account, account_links};
use identity_records::{members, second_factors};

use crate::Authn;
use crate::throttle::Throttle;

const LIFETIME_HOURS: i64 = 24;

impl Authn {
    /// Sends the unlock link again, if the account is still locked.
    pub async fn resend_unlock_link(&self, account: &Account) -> Result<()> {
        if !account.is_locked() {
            return Ok(());
        }
        let mut tx = self.cx.db.begin().await?;
        mail_link(&self.cx, &mut tx, account).await?;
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

pub(crate) async fn mail_link(cx: &Context, tx: &mut Tx, account: &Account) -> Result<()> {
    let to = match account.email.clone() {
        None => members::store::email_of(tx, account.id).await?,
        own => own,
    };
    let Some(to) = to else { return Ok(()) };
    if !Throttle::of_mail(cx, "unlock", &to)?.count(tx).await? {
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
