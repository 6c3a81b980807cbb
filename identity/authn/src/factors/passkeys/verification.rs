//! Verifies an authenticator's response, to add a passkey or to sign in with one.

use foundation::db::Tx;
use foundation::i18n::Message;
use foundation::pages::Browser;
use foundation::{Actor, Context, Error, ErrorCode, Result};
use identity_records::accounts;
use identity_records::accounts::Account;
use identity_records::events::SignInFailed;
use identity_records::second_factors::passkey_store;
use identity_sessions::auth_context::{AuthContext, Factor, RequiredAction};
use identity_sessions::session::Session;
use tenants::AuthPolicy;
use webauthn_rs_core::proto::{AuthenticationState, PublicKeyCredential, RegistrationState};

use crate::Authn;
use crate::factors::challenge::pass_challenge;
use crate::factors::enrolment::{FactorAdded, lock_for_enrolment};
use crate::factors::passkeys::{CeremonyKind, MAX_PER_ACCOUNT, PasskeyCeremony, relying_party};
use crate::login_flow::LoginFlow;
use crate::recovery::unlock;

/// The position of the flags in authenticator data. They follow the hash of the relying party's id.
const FLAGS_OFFSET: usize = 32;
/// The "backup eligible" flag (WebAuthn section 6.1).
const BACKUP_ELIGIBLE: u8 = 0x08;

impl Authn {
    /// Adds the passkey that the browser has just made. `state` is the sealed state of the
    /// ceremony, and `credential` the authenticator's response as JSON.
    pub async fn enrol_passkey(
        &self,
        browser: &Browser,
        session: &mut Session,
        state: &str,
        credential: &str,
    ) -> Result<FactorAdded> {
        let cx = &self.cx;
        let mut tx = cx.db.begin().await?;
        let is_first = lock_for_enrolment(&mut tx, browser, session).await?;
        let account_id = session.account.id;
        let owner = account_id.to_string();
        let state: RegistrationState = PasskeyCeremony::redeem_state(
            cx,
            &mut tx,
            browser,
            CeremonyKind::Registration,
            &owner,
            state,
        )
        .await?;

        let response = serde_json::from_str(credential).map_err(|_| passkey_rejected(browser))?;
        let credential = relying_party(cx)
            .and_then(|party| party.register_credential(&response, &state, None).ok())
            .ok_or_else(|| passkey_rejected(browser))?;
        let is_full = passkey_store::list(&tx, account_id).await?.len() >= MAX_PER_ACCOUNT;
        if is_full || session.auth.sso.is_some() {
            return Err(passkey_rejected(browser));
        }
        let was_inserted =
            passkey_store::insert(&mut tx, &mut session.account, credential, browser.device_name())
                .await?;
        if !was_inserted {
            return Err(passkey_rejected(browser));
        }
        self.finish_enrolment(tx, browser, session, Factor::Passkey, is_first).await
    }

    /// Signs the passkey's owner in. If their session in this browser is waiting for its second
    /// factor, the passkey completes that session. Otherwise it starts a new one by itself.
    pub async fn log_in_with_passkey(
        &self,
        browser: &mut Browser,
        flow: &LoginFlow,
        state: &str,
        credential: &str,
    ) -> Result<Session> {
        let cx = &self.cx;
        let tenant_id = flow.scope().tenant();
        let current = self.sessions.current_session(browser, flow.area).await?;

        let mut tx = cx.db.begin().await?;
        let state = PasskeyCeremony::redeem_state(
            cx,
            &mut tx,
            browser,
            CeremonyKind::SignIn,
            &browser.csrf,
            state,
        )
        .await?;
        let owner = verify_assertion(cx, &mut tx, state, credential).await?;
        let Some(account) = owner.filter(|account| account.area() == flow.area) else {
            tx.record(&Actor::System, SignInFailed { tenant_id, user_id: None }).await?;
            tx.commit().await?;
            return Err(passkey_rejected(browser));
        };
        if account.is_locked() {
            unlock::send_link(cx, &mut tx, &account).await?;
            tx.commit().await?;
            return Err(Error::forbidden(browser.locale.t(Message::LockedLead)));
        }

        let is_waiting_for_this_factor = |session: &Session| {
            let loosest_policy = AuthPolicy { sso: true, ..AuthPolicy::default() };
            session.account.id == account.id
                && session.required_action(loosest_policy, cx.now())
                    == Some(RequiredAction::SecondFactor)
                && flow.request.as_ref().is_none_or(|request| request.accepts(session))
        };
        let session = if let Some(mut session) = current.filter(is_waiting_for_this_factor) {
            pass_challenge(&mut tx, browser, flow, &mut session, Factor::Passkey).await?;
            session
        } else {
            let auth = AuthContext {
                second_factor: Some(Factor::Passkey),
                ..AuthContext::without_methods(cx.now())
            };
            self.start_session(&mut tx, browser, account, auth, tenant_id).await?
        };
        tx.commit().await?;
        Ok(session)
    }
}

fn passkey_rejected(browser: &Browser) -> Error {
    Error::with_code(ErrorCode::PasskeyRefused, browser.locale.t(Message::PasskeyRefused))
}

/// Verifies the authenticator's response to a sign-in challenge, and updates the passkey's counter.
/// Returns the passkey's account, locked, or `None` if the response is not valid.
async fn verify_assertion(
    cx: &Context,
    tx: &mut Tx,
    mut state: AuthenticationState,
    response: &str,
) -> Result<Option<Account>> {
    let Ok(response) = serde_json::from_str::<PublicKeyCredential>(response) else {
        return Ok(None);
    };
    let Some(mut passkey) = passkey_store::find(tx, response.get_credential_id()).await? else {
        return Ok(None);
    };

    // Moving a passkey between a device and a sync service changes this flag, and the library
    // rejects such a change. Accepting the new value is safe, because the signature covers it.
    let flags = response.response.authenticator_data.get(FLAGS_OFFSET).copied().unwrap_or_default();
    passkey.credential.backup_eligible = flags & BACKUP_ELIGIBLE != 0;
    state.set_allowed_credentials(vec![passkey.credential.0.clone()]);
    let result =
        relying_party(cx).and_then(|party| party.authenticate_credential(&response, &state).ok());
    let user_handle_matches =
        response.get_user_unique_id() == Some(passkey.account_id.0.as_bytes());
    let Some(result) = result else { return Ok(None) };
    if !user_handle_matches {
        return Ok(None);
    }

    let account = accounts::store::lock(tx, passkey.account_id).await?;
    let credential = &mut passkey.credential.0;
    credential.counter = credential.counter.max(result.counter());
    credential.backup_state = result.backup_state();
    passkey_store::save(tx, &passkey).await?;
    Ok(account)
}
