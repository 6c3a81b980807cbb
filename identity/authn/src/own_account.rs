//! The changes that a signed-in person makes to their own account.

use foundation::i18n::Locale;
use foundation::pages::Browser;
use foundation::{Error, Result, text};
use identity_records::accounts::Account;
use identity_records::events::{ProfileChanged, RecoveryCodesRenewed, SecondFactorRemoved};
use identity_records::second_factors::{passkey_store, recovery_codes};
use identity_records::{accounts, members};
use identity_sessions::session;
use identity_sessions::session::Session;
use tenants::Mfa;
use uuid::Uuid;

use crate::Authn;
use crate::credentials::lock_if_password_unchanged;

/// The result of asking to remove a second factor.
pub enum FactorRemoval {
    /// The account no longer has the factor, or never had it.
    Removed,
    /// Nothing was removed: it is the account's last factor, and a tenant requires one.
    RequiredByPolicy,
}

impl Authn {
    /// Sets the person's name and language in each tenant that they have joined.
    pub async fn set_profile(
        &self,
        account: &Account,
        name: &Option<String>,
        locale: Locale,
    ) -> Result<()> {
        let name = text::non_blank(name).map(text::validate_name).transpose();
        let name = name.map_err(|problem| Error::invalid("name", problem))?;
        let mut tx = self.cx.db.begin().await?;
        members::store::set_profile(&mut tx, account.id, name, locale).await?;
        let event = ProfileChanged { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), event).await?;
        tx.commit().await
    }

    /// Ends one of the account's sessions, in this browser or in another.
    pub async fn end_session(&self, account: &Account, session_id: Uuid) -> Result<()> {
        let mut tx = self.cx.db.begin().await?;
        session::end(&mut tx, account, session_id).await?;
        tx.commit().await
    }

    /// Replaces the account's recovery codes, and returns the new ones.
    pub async fn renew_recovery_codes(
        &self,
        browser: &Browser,
        account: &Account,
    ) -> Result<Vec<String>> {
        let mut tx = self.cx.db.begin().await?;
        let account = lock_if_password_unchanged(&mut tx, account, browser).await?;
        let codes = recovery_codes::renew(&self.cx, &mut tx, account.id).await?;
        let event = RecoveryCodesRenewed { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), event).await?;
        tx.commit().await?;
        Ok(codes)
    }

    /// Removes the passkey with this id, or the authenticator app if `passkey` is `None`.
    pub async fn remove_factor(
        &self,
        browser: &Browser,
        session: &Session,
        passkey: Option<Uuid>,
    ) -> Result<FactorRemoval> {
        let policy = self.records.strictest_policy(&session.account, None).await?;

        let mut tx = self.cx.db.begin().await?;
        let mut account = lock_if_password_unchanged(&mut tx, &session.account, browser).await?;
        let was_removed = match passkey {
            Some(id) => passkey_store::delete(&mut tx, &mut account, Some(id)).await?,
            None => account.totp_secret.take().is_some(),
        };
        if !was_removed {
            return Ok(FactorRemoval::Removed);
        }

        if !account.has_second_factor() {
            if policy.mfa == Mfa::Required {
                // Returning without a commit rolls the removal back.
                return Ok(FactorRemoval::RequiredByPolicy);
            }
            recovery_codes::delete(&mut tx, account.id).await?;
            account.wrong_codes = 0;
        }
        accounts::store::save(&mut tx, &account).await?;
        let removed = SecondFactorRemoved { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), removed).await?;
        tx.commit().await?;
        Ok(FactorRemoval::Removed)
    }
}
