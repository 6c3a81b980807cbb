//! A federated sign-in that is under way. It waits in the database, so any node can go on with it.

use chrono::TimeDelta;
use foundation::db::Read;
use foundation::pages::Browser;
use foundation::secrets::{constant_time_eq, random_token, sha256};
use foundation::{Context, Result};
use identity_connectors::keystone::Receipt;
use identity_connectors::{ExternalIdentity, ProviderError, oidc};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::login_flow::LoginFlowFields;

const PURPOSE: &str = "federated sign-in";

#[derive(Clone, Serialize, Deserialize)]
pub struct SsoAttempt {
    pub connection: Uuid,
    /// The CSRF token of the browser that began it. Absent if the provider did.
    pub browser: Option<String>,
    #[serde(rename = "journey")]
    pub flow: LoginFlowFields,
    pub is_test: bool,
}

/// What the attempt waits for.
#[derive(Serialize, Deserialize)]
pub enum SsoStage {
    Callback(oidc::PendingCallback),
    /// With the id of our request.
    Assertion(String),
    /// The browser, which brought no cookies with the provider's POST.
    Browser(Result<ExternalIdentity, ProviderError>),
    Password,
    Code(Receipt),
    /// The credentials of the account that has this person's address.
    Proof(ExternalIdentity, foundation::AccountId),
}

impl SsoAttempt {
    /// Gives the token that finds it again.
    pub async fn save(&self, cx: &Context, stage: SsoStage) -> Result<String> {
        let token = random_token();
        self.save_with_token(cx, &token, stage).await.map(|()| token)
    }

    pub async fn save_with_token(&self, cx: &Context, token: &str, stage: SsoStage) -> Result<()> {
        let minutes = match stage {
            // Keystone's receipt lasts as long.
            SsoStage::Browser(_) | SsoStage::Code(_) => 5,
            SsoStage::Proof(..) => 15,
            _ => 60,
        };
        let sql = "INSERT INTO sso_attempts (token_hash, connection_id, state, expires_at)
                   VALUES ($1, $2, $3, $4)";
        let state = cx.data_key.seal(PURPOSE, &(self, stage))?;
        let until = cx.now() + TimeDelta::minutes(minutes);
        cx.db.write::<()>(sql, &[&sha256(token), &self.connection, &state, &until]).await.map(drop)
    }

    pub async fn find(cx: &Context, token: &str) -> Result<Option<(Self, SsoStage)>> {
        let sql = "SELECT state FROM sso_attempts WHERE token_hash = $1 AND expires_at > $2";
        let found = cx.db.optional::<(Vec<u8>,)>(sql, &[&sha256(token), &cx.now()]).await?;
        found.map(|(state,)| cx.data_key.open(PURPOSE, &state)).transpose()
    }

    /// Gives true to exactly one of the requests that end it.
    pub async fn end(cx: &Context, token: &str) -> Result<bool> {
        let sql = "DELETE FROM sso_attempts WHERE token_hash = $1 RETURNING 1";
        Ok(!cx.db.write::<()>(sql, &[&sha256(token)]).await?.is_empty())
    }

    pub fn belongs_to_browser(&self, browser: &Browser) -> bool {
        self.browser.as_ref().is_none_or(|token| constant_time_eq(token, &browser.csrf))
    }
}
