//! Checks the second factor of a person who is signing in.

use foundation::Result;
use foundation::db::Tx;
use foundation::pages::Browser;
use identity_records::accounts::Account;
use identity_records::link_errors::expired;
use identity_sessions::auth_context::{AuthContext, Factor};
use identity_sessions::session;
use identity_sessions::session::Session;

use crate::Authn;
use crate::credentials::lock_if_password_unchanged;
use crate::factors::codes::{CodeCheck, check_code};
use crate::login::record_authentication;
use crate::login_flow::LoginFlow;

impl Authn {
    /// Checks a code from an authenticator app, or a recovery code, for a session that still needs
    /// its second factor. A correct code is added to the session.
    pub async fn submit_second_factor(
        &self,
        browser: &Browser,
        flow: &LoginFlow,
        session: &mut Session,
        code: &str,
    ) -> Result<CodeCheck> {
        let mut tx = self.cx.db.begin().await?;
        session.account = lock_if_password_unchanged(&mut tx, &session.account, browser).await?;
        let auth = *session.auth;
        let check = check_code(&self.cx, &mut tx, &mut session.account, auth, code).await?;
        if let CodeCheck::Correct = check {
            pass_challenge(&mut tx, browser, flow, session, Factor::Code).await?;
        }
        // A wrong code is committed too, so that it counts towards the account's lock.
        tx.commit().await?;
        Ok(check)
    }

    /// Checks a code for a person who has no session. `auth` says how they have authenticated so
    /// far, which decides what a wrong code counts against.
    pub async fn check_second_factor(
        &self,
        browser: &Browser,
        account: &Account,
        auth: AuthContext,
        code: &str,
    ) -> Result<CodeCheck> {
        let mut tx = self.cx.db.begin().await?;
        let mut account = lock_if_password_unchanged(&mut tx, account, browser).await?;
        let check = check_code(&self.cx, &mut tx, &mut account, auth, code).await?;
        tx.commit().await?;
        Ok(check)
    }
}

/// Completes a session that was waiting for its second factor, and records the sign-in.
pub(crate) async fn pass_challenge(
    tx: &mut Tx,
    browser: &Browser,
    flow: &LoginFlow,
    session: &mut Session,
    factor: Factor,
) -> Result<()> {
    add_factor_to_session(tx, browser, session, factor).await?;
    record_authentication(tx, &session.account, *session.auth, flow.scope().tenant()).await
}

/// Stores in the session that the person has passed this factor. Fails if the session has ended.
pub(crate) async fn add_factor_to_session(
    tx: &mut Tx,
    browser: &Browser,
    session: &mut Session,
    factor: Factor,
) -> Result<()> {
    session.auth.second_factor.get_or_insert(factor);
    if !session::store::save_auth_context(tx, session).await? {
        return Err(expired(browser.locale));
    }
    Ok(())
}
