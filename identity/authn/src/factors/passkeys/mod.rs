//! Passkeys (WebAuthn), as a second factor or alone.
//!
//! Each is discoverable and verifies its user, so one ceremony serves both uses. The core crate is
//! used because its wrapper refuses a discoverable passkey whose backup flags have changed.

pub mod verification;

use std::time::Duration;

use chrono::TimeDelta;
use foundation::db::Tx;
use foundation::pages::Browser;
use foundation::{Context, DateTime, Error, Result};
use identity_records::link_errors::expired;
use identity_records::second_factors::passkey_store::Passkey;
use identity_sessions::session::Session;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use webauthn_rs_core::WebauthnCore;
use webauthn_rs_core::proto::UserVerificationPolicy;

use crate::replay_guard;

const LIFETIME: TimeDelta = TimeDelta::minutes(15);
pub const MAX_PER_ACCOUNT: usize = 50;

/// What a page needs for one ceremony.
pub struct PasskeyCeremony {
    /// `create` or `get`.
    pub kind: &'static str,
    pub options: String,
    pub state: String,
}

#[derive(Serialize, Deserialize)]
struct Sealed<T> {
    state: T,
    expires_at: DateTime,
}

/// Absent when the public URL's host is an IP address, which browsers do not allow.
pub fn relying_party(cx: &Context) -> Option<WebauthnCore> {
    let url = url::Url::parse(cx.public_url.as_str()).ok()?;
    let (host, origin) = (url.domain()?, url.origin().ascii_serialization().parse().ok()?);
    Some(WebauthnCore::new_unsafe_experts_only(
        host,
        host,
        vec![origin],
        Duration::from_secs(300),
        None,
        None,
    ))
}

impl PasskeyCeremony {
    pub fn for_sign_in(cx: &Context, browser: &Browser) -> Result<Option<Self>> {
        let Some(party) = relying_party(cx) else { return Ok(None) };
        let builder = party
            .new_challenge_authenticate_builder(Vec::new(), Some(UserVerificationPolicy::Required));
        let builder = builder.map_err(Error::internal)?;
        let (options, state) =
            party.generate_challenge_authenticate(builder).map_err(Error::internal)?;
        Self::new(cx, "get", &browser.csrf, &options.public_key, state).map(Some)
    }

    /// None after a federated sign-in: a passkey would open the account without the provider.
    pub fn for_registration(
        cx: &Context,
        session: &Session,
        has: &[Passkey],
    ) -> Result<Option<Self>> {
        let (account, has_room) = (&session.account, has.len() < MAX_PER_ACCOUNT);
        let party = relying_party(cx).filter(|_| has_room && session.auth.upstream.is_none());
        let Some(party) = party else { return Ok(None) };
        let name = account.label.as_str();
        let builder = (party.new_challenge_register_builder(account.id.0.as_bytes(), name, name))
            .map_err(Error::internal)?
            .require_resident_key(true)
            .user_verification_policy(UserVerificationPolicy::Required)
            .reject_synchronised_authenticators(false)
            .exclude_credentials(Some(
                has.iter().map(|key| key.credential.cred_id.clone()).collect(),
            ));
        let (options, state) =
            party.generate_challenge_register(builder).map_err(Error::internal)?;
        Self::new(cx, "create", &account.id.to_string(), &options.public_key, state).map(Some)
    }

    /// The state opens only for the same `kind` and `holder`.
    fn new(
        cx: &Context,
        kind: &'static str,
        holder: &str,
        options: &impl Serialize,
        state: impl Serialize,
    ) -> Result<Self> {
        let sealed = Sealed { state, expires_at: cx.now() + LIFETIME };
        let state = cx.data_key.seal_text(&format!("passkey {kind} {holder}"), &sealed)?;
        Ok(Self { kind, options: serde_json::to_string(options)?, state })
    }

    /// Opens a ceremony's state, once.
    async fn spend<T: DeserializeOwned + Serialize>(
        cx: &Context,
        tx: &mut Tx,
        browser: &Browser,
        (kind, holder): (&str, &str),
        state: &str,
    ) -> Result<T> {
        let sealed =
            cx.data_key.open_text::<Sealed<T>>(&format!("passkey {kind} {holder}"), state).ok();
        let sealed = sealed
            .filter(|sealed| sealed.expires_at > tx.now())
            .ok_or_else(|| expired(browser.locale))?;
        let is_new =
            replay_guard::mark_used(tx, &serde_json::to_string(&sealed)?, sealed.expires_at)
                .await?;
        is_new.then_some(sealed.state).ok_or_else(|| expired(browser.locale))
    }
}
