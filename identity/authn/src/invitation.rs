//! Accepts an invitation, by which a person joins a tenant or becomes a system admin.

use foundation::i18n::Locale;
use foundation::i18n::Message;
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

pub struct Invitation {
    pub account: Account,
    pub tenant: Option<Tenant>,
    pub rules: PasswordRules,
}

/// What accepting asks of the person, beyond holding the link.
#[derive(Clone, Copy, PartialEq)]
pub enum PasswordPrompt {
    NewPassword,
    /// The password was set before anyone proved the address, so it may be a stranger's.
    CurrentPassword,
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
    pub async fn open_invitation(&self, token: &str, locale: Locale) -> Result<Invitation> {
        let db = &self.cx.db;
        let found = invitations::store::find(db, token, self.cx.now()).await?;
        let (account, tenant) = found.ok_or_else(|| invitation_gone(locale))?;
        let account =
            accounts::store::get(db, account).await?.ok_or_else(|| invitation_gone(locale))?;
        let tenant = match tenant {
            Some(id) => Some(tenants::find(db, id).await?),
            None => None,
        };
        let rules = PasswordRules(self.records.strictest_policy(&account, tenant.as_ref()).await?);
        Ok(Invitation { account, tenant, rules })
    }

    /// Spends the link, and signs the browser in if the person chose a password.
    pub async fn accept_invitation(
        &self,
        browser: &mut Browser,
        token: &str,
        invitation: &Invitation,
        new_password: Option<&str>,
    ) -> Result<()> {
        let locale = browser.locale;
        let chosen = match new_password {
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
        let unchanged = |now: &Account| now.password_hash == invitation.account.password_hash;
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
        if let Some((password, hash)) = chosen {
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
