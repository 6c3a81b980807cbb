//! Accepts an invitation, by which a person joins a tenant or becomes a system admin.

use foundation::i18n::{Locale, Message};
use foundation::pages::Browser;
use foundation::{Error, ErrorCode, Result};
use identity_admin::invitations;
use identity_records::accounts::Account;
use identity_records::events::UserJoined;
use identity_records::members::Member;
use identity_records::passwords::rules::PasswordRules;
use identity_records::{accounts, members, second_factors};
use identity_sessions::auth_context::AuthContext;
use tenants::Tenant;

use crate::Authn;
use crate::credentials::set_password;

/// An invitation whose link is still valid.
pub struct Invitation {
    pub account: Account,
    /// `None` in an invitation to become a system admin.
    pub tenant: Option<Tenant>,
    /// The rules for a new password.
    pub rules: PasswordRules,
}

/// Which password the person must enter to accept an invitation.
#[derive(Clone, Copy, PartialEq)]
pub enum PasswordPrompt {
    /// The account has no password yet. A system admin always chooses a new one.
    NewPassword,
    /// The password was set before the email was verified, so someone else may have set it. The
    /// person must show that they know it.
    CurrentPassword,
    /// Having the link is enough.
    Nothing,
}

impl Invitation {
    pub fn password_prompt(&self) -> PasswordPrompt {
        let account = &self.account;
        if account.password_hash.is_none() || account.is_system_admin() {
            PasswordPrompt::NewPassword
        } else if account.email_verified {
            PasswordPrompt::Nothing
        } else {
            PasswordPrompt::CurrentPassword
        }
    }
}

impl Authn {
    /// Returns the invitation that a link is for, without using the link up.
    pub async fn open_invitation(&self, token: &str, locale: Locale) -> Result<Invitation> {
        let db = &self.cx.db;
        let found = invitations::store::find(db, token, self.cx.now()).await?;
        let (account_id, tenant_id) = found.ok_or_else(|| invitation_gone(locale))?;
        let account = accounts::store::get(db, account_id).await?;
        let account = account.ok_or_else(|| invitation_gone(locale))?;
        let tenant = match tenant_id {
            Some(id) => Some(tenants::find(db, id).await?),
            None => None,
        };
        let rules = PasswordRules(self.records.strictest_policy(&account, tenant.as_ref()).await?);
        Ok(Invitation { account, tenant, rules })
    }

    /// Uses up the link and accepts the invitation. If the person chose a password, it also stores
    /// that password and signs the browser in.
    pub async fn accept_invitation(
        &self,
        browser: &mut Browser,
        token: &str,
        invitation: &Invitation,
        new_password: Option<&str>,
    ) -> Result<()> {
        let locale = browser.locale;
        let password_and_hash = match new_password {
            Some(password) => Some((password, self.records.passwords.hash(password).await?)),
            None => None,
        };

        let mut tx = self.cx.db.begin().await?;
        let tenant = invitation.tenant.as_ref().map(|tenant| tenant.id);
        if let Some(tenant) = tenant {
            tenants::lock(&mut tx, tenant).await?;
        }
        let account = accounts::store::lock(&mut tx, invitation.account.id).await?;
        // Another tenant's invitation may have set a password since this page was shown.
        let unchanged =
            |current: &Account| current.password_hash == invitation.account.password_hash;
        let mut account = account.filter(unchanged).ok_or_else(|| invitation_gone(locale))?;
        if !invitations::store::redeem(&mut tx, token).await? {
            return Err(invitation_gone(locale));
        }
        account.email_verified = true;
        accounts::store::save(&mut tx, &account).await?;

        if let Some(tenant_id) = tenant {
            let member = members::store::find(&tx, tenant_id, account.id).await?;
            let member =
                member.filter(|member| !member.disabled).ok_or_else(|| invitation_gone(locale))?;
            let actor = member.actor();
            members::store::save(&mut tx, &Member { accepted: true, ..member }).await?;
            tx.record(&actor, UserJoined { tenant_id, user_id: account.id }).await?;
        }

        if let Some((password, hash)) = password_and_hash {
            // An invitation replaces all of a system admin's credentials.
            if account.is_system_admin() {
                second_factors::remove_all(&mut tx, &account.actor(), &mut account).await?;
            }
            set_password(&mut tx, &mut account, hash, None).await?;
            let auth = AuthContext::by_password(password, tx.now(), tx.now());
            self.start_session(&mut tx, browser, account, auth, tenant).await?;
        }
        tx.commit().await
    }
}

fn invitation_gone(locale: Locale) -> Error {
    Error::with_code(ErrorCode::LinkGone, locale.t(Message::InvitationGone))
}
