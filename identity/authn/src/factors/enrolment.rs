//! Adds a second factor to the account of a person who is signed in.

use foundation::Result;
use foundation::db::Tx;
use foundation::pages::Browser;
use identity_records::accounts;
use identity_records::events::SecondFactorAdded;
use identity_records::link_errors::expired;
use identity_records::second_factors::recovery_codes;
use identity_sessions::auth_context::Factor;
use identity_sessions::session;
use identity_sessions::session::Session;

use crate::Authn;
use crate::credentials::lock_if_password_unchanged;
use crate::factors::challenge::add_factor_to_session;
use crate::factors::totp::TotpSecret;

/// The result of adding a second factor.
pub enum FactorAdded {
    /// The account's first factor comes with recovery codes, which can be shown only now.
    First {
        recovery_codes: Vec<String>,
    },
    Additional,
}

impl Authn {
    /// Stores the secret of an authenticator app. `time_step` belongs to the code that the person
    /// entered to confirm the secret. It is stored so that this code cannot be used again.
    pub async fn enrol_totp(
        &self,
        browser: &Browser,
        session: &mut Session,
        secret: &TotpSecret,
        time_step: i64,
    ) -> Result<FactorAdded> {
        let mut tx = self.cx.db.begin().await?;
        let is_first = lock_for_enrolment(&mut tx, browser, session).await?;
        let account = &mut session.account;
        account.totp_secret = Some(secret.seal_for(&self.cx, account)?);
        account.totp_step = time_step;
        self.finish_enrolment(tx, browser, session, Factor::Code, is_first).await
    }

    /// Saves the account with its new factor, and commits. The first factor also ends the
    /// account's other sessions, which were opened without one.
    pub(crate) async fn finish_enrolment(
        &self,
        mut tx: Tx,
        browser: &Browser,
        session: &mut Session,
        factor: Factor,
        is_first: bool,
    ) -> Result<FactorAdded> {
        add_factor_to_session(&mut tx, browser, session, factor).await?;
        let account = &session.account;
        accounts::store::save(&mut tx, account).await?;
        let event = SecondFactorAdded { tenant_id: None, user_id: account.id };
        tx.record(&account.actor(), event).await?;

        let added = if is_first {
            session::store::delete_all(&mut tx, account.id, Some(session.id)).await?;
            let recovery_codes = recovery_codes::renew(&self.cx, &mut tx, account.id).await?;
            FactorAdded::First { recovery_codes }
        } else {
            FactorAdded::Additional
        };
        tx.commit().await?;
        Ok(added)
    }
}

/// Locks the session's account, and returns whether the new factor will be its first.
///
/// Fails if another browser has just added the first factor, as this session has not passed it.
pub(crate) async fn lock_for_enrolment(
    tx: &mut Tx,
    browser: &Browser,
    session: &mut Session,
) -> Result<bool> {
    let account = lock_if_password_unchanged(tx, &session.account, browser).await?;
    let is_first = !account.has_second_factor();
    if !is_first && !session.auth.has_second_factor() {
        return Err(expired(browser.locale));
    }
    session.account = account;
    Ok(is_first)
}
