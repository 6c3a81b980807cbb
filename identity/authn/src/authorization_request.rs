//! A validated OAuth authorization request, as it is passed along the sign-in pages.

use chrono::TimeDelta;
use foundation::i18n::Locale;
use foundation::{AccountId, DateTime, TenantId};
use identity_sessions::session::Session;
use serde::{Deserialize, Serialize};

/// How long a person has to finish signing in.
pub const REQUEST_LIFETIME: TimeDelta = TimeDelta::hours(2);

/// A validated authorization request. The browser carries it in sealed form, so an anonymous
/// visitor causes no write to the database.
#[derive(Default, Serialize, Deserialize)]
pub struct AuthorizationRequest {
    pub client_id: String,
    /// Where the code or the error is sent.
    pub reply_to: ClientRedirect,
    pub scope: String,
    pub nonce: Option<String>,
    pub code_challenge: Option<String>,
    /// The tenant that the request or its redirect URI named. The person cannot choose another.
    pub tenant: Option<TenantId>,
    /// The SSO connection that the request named. Only a session from that connection is accepted.
    pub connection: Option<uuid::Uuid>,
    /// `prompt=none`: respond at once, without showing a page.
    pub silent: bool,
    /// `prompt=select_account`: the person picks the tenant, even if their email's domain has one.
    #[serde(rename = "picks")]
    pub select_account: bool,
    /// The account that the application expects, from `id_token_hint`.
    pub subject: Option<AccountId>,
    /// Set in the device grant, where a device polls for the result and `reply_to` is not used.
    pub device: Option<DeviceConsent>,
    /// From `max_age` or `prompt=login`. A session that was authenticated earlier is not accepted.
    pub signed_in_after: Option<DateTime>,
    pub login_hint: Option<String>,
    pub locale: Option<Locale>,
    pub expires_at: DateTime,
}

/// Where and how the response to an authorization request is sent to the client.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ClientRedirect {
    pub redirect_uri: String,
    pub state: Option<String>,
    /// `response_mode=form_post`.
    pub by_post: bool,
}

/// A person's consent to a device's request. It is tied to their browser by the CSRF token, so
/// opening a link that someone else has prepared approves nothing.
#[derive(Serialize, Deserialize)]
pub struct DeviceConsent {
    pub user_code: String,
    pub csrf: String,
}

impl AuthorizationRequest {
    /// Creates a request that Tenantry starts itself, for the gateway.
    pub fn new(client: &str, scope: &str, now: DateTime) -> Self {
        Self {
            client_id: client.to_owned(),
            scope: scope.to_owned(),
            expires_at: now + REQUEST_LIFETIME,
            ..Self::default()
        }
    }

    /// Whether the person signed in during this request, but not as the user in `id_token_hint`.
    pub fn is_unexpected_user(&self, session: &Session) -> bool {
        let requested_at = self.expires_at - REQUEST_LIFETIME;
        self.subject.is_some_and(|subject| subject != session.account.id)
            && session.auth.at > requested_at
    }

    /// Whether the session is recent enough, and has the connection and user that were asked for.
    pub fn accepts(&self, session: &Session) -> bool {
        self.signed_in_after.is_none_or(|earliest| session.auth.at >= earliest)
            && self.connection.is_none_or(|id| session.auth.connection() == Some(id))
            && self.subject.is_none_or(|subject| subject == session.account.id)
    }
}
