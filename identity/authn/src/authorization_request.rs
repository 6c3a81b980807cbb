//! A checked OAuth authorization request, as it travels through the sign-in pages.

use chrono::TimeDelta;
use foundation::i18n::Locale;
use foundation::{AccountId, DateTime, TenantId};
use identity_sessions::session::Session;
use serde::{Deserialize, Serialize};

/// How long a person has for signing in.
pub const REQUEST_LIFETIME: TimeDelta = TimeDelta::hours(2);

/// A checked request. It travels through the sign-in pages sealed, so a stranger stores nothing.
#[derive(Default, Serialize, Deserialize)]
pub struct AuthorizationRequest {
    pub client_id: String,
    pub reply_to: ClientRedirect,
    pub scope: String,
    pub nonce: Option<String>,
    pub code_challenge: Option<String>,
    /// Set if the application or its host named one. The person cannot choose another.
    pub tenant: Option<TenantId>,
    /// Set if the application named one. No other sign-in counts.
    pub connection: Option<uuid::Uuid>,
    /// `prompt=none`: answer at once, without a page.
    pub silent: bool,
    /// `prompt=select_account`: the e-mail domain does not choose the tenant.
    pub picks: bool,
    /// From `id_token_hint`.
    pub subject: Option<AccountId>,
    /// Set if a device waits for the answer, in place of `reply_to`.
    pub device: Option<DeviceConsent>,
    /// An earlier sign-in does not count.
    pub signed_in_after: Option<DateTime>,
    pub login_hint: Option<String>,
    pub locale: Option<Locale>,
    pub expires_at: DateTime,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ClientRedirect {
    pub redirect_uri: String,
    pub state: Option<String>,
    /// `response_mode=form_post`.
    pub by_post: bool,
}

/// That this very browser agreed, so that a link from someone else approves nothing.
#[derive(Serialize, Deserialize)]
pub struct DeviceConsent {
    pub user_code: String,
    pub csrf: String,
}

impl AuthorizationRequest {
    /// One that we make ourselves.
    pub fn new(client: &str, scope: &str, now: DateTime) -> Self {
        Self {
            client_id: client.to_owned(),
            scope: scope.to_owned(),
            expires_at: now + REQUEST_LIFETIME,
            ..Self::default()
        }
    }

    /// Whether the person, asked to sign in, did so as someone whom the application does not
    /// expect.
    pub fn is_unexpected_user(&self, session: &Session) -> bool {
        self.subject.is_some_and(|subject| subject != session.account.id)
            && session.auth.at > self.expires_at - REQUEST_LIFETIME
    }

    /// Whether this sign-in is recent enough, and of the person whom the application expects.
    pub fn accepts(&self, session: &Session) -> bool {
        Some(session.auth.at) >= self.signed_in_after
            && self.connection.is_none_or(|id| session.auth.connection() == Some(id))
            && self.subject.is_none_or(|subject| subject == session.account.id)
    }
}
