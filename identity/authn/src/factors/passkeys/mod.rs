//! Starts the WebAuthn ceremonies that register a passkey or sign in with one.
//!
//! Every passkey is discoverable and verifies its user, so the same ceremony serves as a second
//! factor and as a sign-in without a password. This module uses `webauthn-rs-core`, because
//! `webauthn-rs` rejects a discoverable passkey whose backup flags have changed.

mod verification;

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

use crate::replay_guard::{self, Use};

/// How long a page's ceremony stays valid.
const LIFETIME: TimeDelta = TimeDelta::minutes(15);
/// How long the browser waits for the authenticator, once the person has started the ceremony.
const AUTHENTICATOR_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_PER_ACCOUNT: usize = 50;

#[derive(Clone, Copy)]
enum CeremonyKind {
    Registration,
    SignIn,
}

impl CeremonyKind {
    /// The method of `navigator.credentials` that runs the ceremony.
    fn browser_method(self) -> &'static str {
        match self {
            Self::Registration => "create",
            Self::SignIn => "get",
        }
    }

    /// Ties a sealed state to this kind of ceremony and to `owner`, which is the account's id in a
    /// registration, and the browser's CSRF token in a sign-in.
    fn sealing_purpose(self, owner: &str) -> String {
        format!("passkey {} {owner}", self.browser_method())
    }
}

/// What a page needs to run one WebAuthn ceremony.
pub struct PasskeyCeremony {
    /// The method of `navigator.credentials` to call: `create` or `get`.
    pub kind: &'static str,
    /// That method's `publicKey` options, as JSON.
    pub options: String,
    /// The server's state, sealed. The page sends it back with the authenticator's response.
    pub state: String,
}

#[derive(Serialize, Deserialize)]
struct ExpiringState<T> {
    state: T,
    expires_at: DateTime,
}

/// Returns Tenantry as a WebAuthn relying party. Returns `None` if the public URL's host is an IP
/// address, for which browsers allow no passkeys.
fn relying_party(cx: &Context) -> Option<WebauthnCore> {
    let url = url::Url::parse(cx.public_url.as_str()).ok()?;
    let host = url.domain()?;
    let origin = url.origin().ascii_serialization().parse().ok()?;
    Some(WebauthnCore::new_unsafe_experts_only(
        host,
        host,
        vec![origin],
        AUTHENTICATOR_TIMEOUT,
        None,
        None,
    ))
}

impl PasskeyCeremony {
    /// Starts a sign-in with any passkey. Returns `None` if the public URL allows no passkeys.
    pub fn for_sign_in(cx: &Context, browser: &Browser) -> Result<Option<Self>> {
        let Some(party) = relying_party(cx) else { return Ok(None) };
        let builder = party
            .new_challenge_authenticate_builder(Vec::new(), Some(UserVerificationPolicy::Required))
            .map_err(Error::internal)?;
        let (options, state) =
            party.generate_challenge_authenticate(builder).map_err(Error::internal)?;
        Self::new(cx, CeremonyKind::SignIn, &browser.csrf, &options.public_key, state).map(Some)
    }

    /// Starts the registration of a passkey. Returns `None` if the session may not add one.
    ///
    /// A session from SSO may not, because the passkey would then let the person sign in without
    /// the identity provider.
    pub fn for_registration(
        cx: &Context,
        session: &Session,
        existing: &[Passkey],
    ) -> Result<Option<Self>> {
        if existing.len() >= MAX_PER_ACCOUNT || session.auth.sso.is_some() {
            return Ok(None);
        }
        let Some(party) = relying_party(cx) else { return Ok(None) };

        let account = &session.account;
        let name = account.label.as_str();
        let existing_ids = existing.iter().map(|key| key.credential.cred_id.clone()).collect();
        let builder = party
            .new_challenge_register_builder(account.id.0.as_bytes(), name, name)
            .map_err(Error::internal)?
            .require_resident_key(true)
            .user_verification_policy(UserVerificationPolicy::Required)
            .reject_synchronised_authenticators(false)
            .exclude_credentials(Some(existing_ids));
        let (options, state) =
            party.generate_challenge_register(builder).map_err(Error::internal)?;
        let owner = account.id.to_string();
        Self::new(cx, CeremonyKind::Registration, &owner, &options.public_key, state).map(Some)
    }

    fn new(
        cx: &Context,
        kind: CeremonyKind,
        owner: &str,
        options: &impl Serialize,
        state: impl Serialize,
    ) -> Result<Self> {
        let expiring = ExpiringState { state, expires_at: cx.now() + LIFETIME };
        let state = cx.data_key.seal_text(&kind.sealing_purpose(owner), &expiring)?;
        Ok(Self { kind: kind.browser_method(), options: serde_json::to_string(options)?, state })
    }

    /// Unseals a ceremony's state and uses it up. Fails if the state is invalid, has expired or
    /// has been used before.
    async fn redeem_state<T: DeserializeOwned + Serialize>(
        cx: &Context,
        tx: &mut Tx,
        browser: &Browser,
        kind: CeremonyKind,
        owner: &str,
        sealed: &str,
    ) -> Result<T> {
        let purpose = kind.sealing_purpose(owner);
        let opened = match cx.data_key.open_text::<ExpiringState<T>>(&purpose, sealed) {
            Ok(opened) if opened.expires_at > tx.now() => opened,
            _ => return Err(expired(browser.locale)),
        };
        let json = serde_json::to_string(&opened)?;
        match replay_guard::mark_used(tx, &json, opened.expires_at).await? {
            Use::First => Ok(opened.state),
            Use::Replay => Err(expired(browser.locale)),
        }
    }
}
