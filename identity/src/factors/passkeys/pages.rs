//! Where a page posts what the authenticator answered.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Router};
use foundation::db::Tx;
use foundation::pages::{Browser, Form};
use foundation::{Actor, Context, Error, Result};
use serde::Deserialize;
use webauthn_rs_core::proto::{AuthenticationState, PublicKeyCredential, RegistrationState};

use super::{Ceremony, MAX_PER_ACCOUNT, relying_party, store};
use crate::Identity;
use crate::accounts::{self, Account};
use crate::events::SignInFailed;
use crate::factors::{challenge, enrolment};
use crate::oauth::JourneyFields;
use crate::sign_in::steps::Step;
use crate::sign_in::{Demand, Door, Factor, Proof};

pub fn door_routes() -> Router<Identity> {
    Router::new().route("/login/passkey", post(sign_in)).route("/account/passkey", post(add))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    #[serde(flatten)]
    journey: JourneyFields,
    state: String,
    credential: String,
}

fn refused(browser: &Browser) -> Error {
    Error::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        "passkey_refused",
        browser.locale.t("passkey-refused"),
    )
}

async fn add(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let mut step = match enrolment::admit(identity, browser, door, fields.journey).await? {
        Ok(step) => step,
        Err(detour) => return Ok(*detour),
    };
    let cx = step.identity.cx.clone();
    let mut tx = cx.db.begin().await?;
    let is_first = enrolment::lock(&mut tx, &mut step).await?;
    let (browser, account) = (&step.browser, &mut step.sign_in.account);
    let holder = account.id.to_string();
    let state: RegistrationState =
        Ceremony::spend(&cx, &mut tx, browser, ("create", &holder), &fields.state).await?;
    let answer = serde_json::from_str(&fields.credential).map_err(|_| refused(browser))?;
    let credential =
        relying_party(&cx).and_then(|party| party.register_credential(&answer, &state, None).ok());
    let has_room = store::of(&tx, account.id).await?.len() < MAX_PER_ACCOUNT;
    let credential = credential
        .filter(|_| has_room && step.sign_in.proof.upstream.is_none())
        .ok_or_else(|| refused(browser))?;
    if !store::insert(&mut tx, account, credential, browser.name()).await? {
        return Err(refused(browser));
    }
    enrolment::added(tx, step, is_first, Factor::Passkey).await
}

async fn sign_in(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    mut browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, door, fields.journey).await?;
    let (cx, tenant_id) = (identity.cx.clone(), journey.realm().tenant());
    let waiting = identity.sign_in_at(&browser, door).await?;
    let mut tx = cx.db.begin().await?;
    let state =
        Ceremony::spend(&cx, &mut tx, &browser, ("get", &browser.csrf), &fields.state).await?;
    let owner = prove(&cx, &mut tx, state, &fields.credential).await?;
    let Some(account) = owner.filter(|account| account.door() == door) else {
        tx.record(&Actor::System, SignInFailed { tenant_id, user_id: None }).await?;
        tx.commit().await?;
        return Err(refused(&browser));
    };
    if account.is_locked() {
        crate::recovery::unlock::mail_link(&cx, &mut tx, &account).await?;
        tx.commit().await?;
        return Err(Error::forbidden(browser.locale.t("locked-lead")));
    }
    let demand = Some(Demand::SecondFactor);
    let lacks_it = |found: &crate::sign_in::SignIn| {
        found.account.id == account.id
            && found.demand(tenants::AuthPolicy { sso: true, ..Default::default() }, cx.now())
                == demand
            && journey.request.as_ref().is_none_or(|request| request.accepts(found))
    };
    if let Some(sign_in) = waiting.filter(lacks_it) {
        let mut step = Step { identity, browser, journey, sign_in, demand };
        challenge::accept(&mut tx, &mut step, Factor::Passkey).await?;
        tx.commit().await?;
        return step.go_on().await;
    }
    let proof = Proof { second_factor: Some(Factor::Passkey), ..Proof::none(cx.now()) };
    let sign_in = identity.begin_sign_in(&mut tx, &mut browser, account, proof, tenant_id).await?;
    tx.commit().await?;
    identity.advance(&browser, &journey, Some(sign_in)).await
}

/// The owner of the passkey that answered, locked.
async fn prove(
    cx: &Context,
    tx: &mut Tx,
    mut state: AuthenticationState,
    answer: &str,
) -> Result<Option<Account>> {
    let Ok(answer) = serde_json::from_str::<PublicKeyCredential>(answer) else { return Ok(None) };
    let Some(mut passkey) = store::find(tx, answer.get_credential_id()).await? else {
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
    store::save(tx, &passkey).await.map(|()| account)
}
