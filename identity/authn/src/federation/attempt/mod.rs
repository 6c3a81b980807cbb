//! An SSO login that is in progress. It is stored in the database, so any node can continue it.

mod store;

use chrono::TimeDelta;
use foundation::pages::Browser;
use foundation::secrets::{constant_time_eq, random_token};
use foundation::{AccountId, Context, Result};
use identity_connectors::keystone::Receipt;
use identity_connectors::{ExternalIdentity, ProviderError, oidc};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::login_flow::LoginFlowFields;

const SEALING_PURPOSE: &str = "federated sign-in";

/// The part of an SSO login that stays the same from one [`SsoStage`] to the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct SsoAttempt {
    pub connection: Uuid,
    /// The CSRF token of the browser that started the login. `None` if the provider started it.
    pub browser: Option<String>,
    #[serde(rename = "journey")]
    pub flow: LoginFlowFields,
    /// Whether an admin is only testing the connection, in which case nobody is signed in.
    pub is_test: bool,
}

/// What an attempt is waiting for.
#[derive(Serialize, Deserialize)]
pub enum SsoStage {
    /// The redirect back from an OpenID Connect provider.
    Callback(oidc::PendingCallback),
    /// The response to the SAML request with this id.
    Assertion(String),
    /// The browser's next request. The SAML response has been checked, with this result, but it
    /// came in a cross-site POST, which carries no cookies.
    Browser(Result<ExternalIdentity, ProviderError>),
    /// The username and password for LDAP or Keystone.
    Password,
    /// The one-time code that Keystone asks for after the password.
    Code(Receipt),
    /// The password and second factor of this existing account, which the person must enter before
    /// the external identity is linked to it.
    #[serde(rename = "Proof")]
    LinkAccount(ExternalIdentity, AccountId),
}

impl SsoStage {
    fn lifetime(&self) -> TimeDelta {
        match self {
            // Keystone's receipt, which the code is sent with, also lasts five minutes.
            Self::Browser(_) | Self::Code(_) => TimeDelta::minutes(5),
            Self::LinkAccount(..) => TimeDelta::minutes(15),
            Self::Callback(_) | Self::Assertion(_) | Self::Password => TimeDelta::minutes(60),
        }
    }
}

impl SsoAttempt {
    /// Stores the attempt under a new random token, and returns that token.
    pub async fn save(&self, cx: &Context, stage: SsoStage) -> Result<String> {
        let token = random_token();
        self.save_with_token(cx, &token, stage).await?;
        Ok(token)
    }

    /// Stores the attempt under a token that the caller has generated, such as OAuth's `state`.
    pub async fn save_with_token(&self, cx: &Context, token: &str, stage: SsoStage) -> Result<()> {
        let lifetime = stage.lifetime();
        let sealed = cx.data_key.seal(SEALING_PURPOSE, &(self, stage))?;
        store::insert(&cx.db, token, self.connection, &sealed, cx.now() + lifetime).await
    }

    /// Returns the attempt with this token, unless it has ended or expired.
    pub async fn find(cx: &Context, token: &str) -> Result<Option<(Self, SsoStage)>> {
        let sealed = store::find(&cx.db, token, cx.now()).await?;
        sealed.map(|sealed| cx.data_key.open(SEALING_PURPOSE, &sealed)).transpose()
    }

    /// Deletes the attempt. If several requests race, exactly one gets `true` and may continue.
    pub async fn end(cx: &Context, token: &str) -> Result<bool> {
        store::delete(&cx.db, token).await
    }

    /// Whether this browser may continue the attempt. Any may, if the provider started it.
    pub fn belongs_to_browser(&self, browser: &Browser) -> bool {
        self.browser.as_ref().is_none_or(|token| constant_time_eq(token, &browser.csrf))
    }
}
