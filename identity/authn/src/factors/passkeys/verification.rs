//! Verifies what an authenticator has answered, to add a passkey or to sign in with one.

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
use crate::factors::passkeys::{MAX_PER_ACCOUNT, PasskeyCeremony, relying_party};
use crate::login_flow::LoginFlow;
use crate::recovery::unlock;

impl Authn {
    /// Adds the passkey that the browser has just made. `state` is the sealed state of the
    /// ceremony, and `credential` the authenticator's answer as JSON.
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
        let holder = account_id.to_string();
        let state: RegistrationState =
            PasskeyCeremony::spend(cx, &mut tx, browser, ("create", &holder), state).await?;

        let answer = serde_json::from_str(credential).map_err(|_| refused(browser))?;
        let credential = relying_party(cx)
            .and_then(|party| party.register_credential(&answer, &state, None).ok())
            .ok_or_else(|| refused(browser))?;
        let is_full = passkey_store::list(&tx, account_id).await?.len() >= MAX_PER_ACCOUNT;
        if is_full || session.auth.upstream.is_some() {
            return Err(refused(browser));
        }
        if !passkey_store::insert(&mut tx, &mut session.account, credential, browser.name()).await?
        {
            return Err(refused(browser));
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
        let state =
            PasskeyCeremony::spend(cx, &mut tx, browser, ("get", &browser.csrf), state).await?;
        let owner = prove(cx, &mut tx, state, credential).await?;
        let Some(account) = owner.filter(|account| account.area() == flow.area) else {
            tx.record(&Actor::System, SignInFailed { tenant_id, user_id: None }).await?;
            tx.commit().await?;
            return Err(refused(browser));
        };
        if account.is_locked() {
            unlock::mail_link(cx, &mut tx, &account).await?;
            tx.commit().await?;
            return Err(Error::forbidden(browser.locale.t(Message::LockedLead)));
        }

        let is_waiting_for_it = |session: &Session| {
            let loosest_policy = AuthPolicy { sso: true, ..AuthPolicy::default() };
            session.account.id == account.id
                && session.required_action(loosest_policy, cx.now())
                    == Some(RequiredAction::SecondFactor)
                && flow.request.as_ref().is_none_or(|request| request.accepts(session))
        };
        let session = if let Some(mut session) = current.filter(is_waiting_for_it) {
            pass_challenge(&mut tx, browser, flow, &mut session, Factor::Passkey).await?;
            session
        } else {
            let auth =
                AuthContext { second_factor: Some(Factor::Passkey), ..AuthContext::none(cx.now()) };
            self.start_session(&mut tx, browser, account, auth, tenant_id).await?
        };
        tx.commit().await?;
        Ok(session)
    }
}

fn refused(browser: &Browser) -> Error {
    Error::with_code(ErrorCode::PasskeyRefused, browser.locale.t(Message::PasskeyRefused))
}

/// The owner of the passkey that answered, locked.
async fn prove(
    cx: &Context,
    tx: &mut Tx,
    mut state: AuthenticationState,
    answer: &str,
) -> Result<Option<Account>> {
    let Ok(answer) = serde_json::from_str::<PublicKeyCredential>(answer) else { return Ok(None) };
    let Some(mut passkey) = passkey_store::find(tx, answer.get_credential_id()).await? else {
        return Ok(None);
    };
    // Moving a passkey between a device and a sync service changes this flag, which the crate would
    // refuse. The signature covers it.
    let flags = answer.response.authenticator_data.get(32).copied().unwrap_or_default();
    passkey.credential.backup_eligible = flags & 0x08 != 0;
    state.set_allowed_credentials(vec![passkey.credential.0.clone()]);
    let result =
        relying_party(cx).and_then(|party| party.authenticate_credential(&answer, &state).ok());
    let is_owners = answer.get_user_unique_id() == Some(passkey.account_id.0.as_bytes());
    let Some(result) = result.filter(|_| is_owners) else { return Ok(None) };
    let account = accounts::store::lock(tx, passkey.account_id).await?;
    let credential = &mut passkey.credential.0;
    credential.counter = credential.counter.max(result.counter());
    credential.backup_state = result.backup_state();
    passkey_store::save(tx, &passkey).await.map(|()| account)
}
