//! A federated sign-in that is under way. It waits in the database, so any node can go on with it.

use chrono::TimeDelta;
use foundation::db::Read;
use foundation::pages::Browser;
use foundation::secrets::{random_token, same, sha256};
use foundation::{Context, Result};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::connectors::{ExternalIdentity, Fault, keystone, oidc};
use crate::oauth::JourneyFields;

const PURPOSE: &str = "federated sign-in";

#[derive(Clone, Serialize, Deserialize)]
pub struct Attempt {
    pub connection: Uuid,
    /// The CSRF token of the browser that began it. Absent if the provider did.
    pub browser: Option<String>,
    pub journey: JourneyFields,
    pub is_test: bool,
}

/// What the attempt waits for.
#[derive(Serialize, Deserialize)]
pub enum Stage {
    Callback(oidc::Pending),
    /// With the id of our request.
    Assertion(String),
    /// The browser, which brought no cookies with the provider's POST.
    Browser(Result<ExternalIdentity, Fault>),
    Password,
    Code(keystone::Receipt),
    /// The credentials of the account that has this person's address.
    Proof(ExternalIdentity, foundation::AccountId),
}

impl Attempt {
    /// Gives the token that finds it again.
    pub async fn wait(&self, cx: &Context, stage: Stage) -> Result<String> {
        let token = random_token();
        self.wait_as(cx, &token, stage).await.map(|()| token)
    }

    pub async fn wait_as(&self, cx: &Context, token: &str, stage: Stage) -> Result<()> {
        let minutes = match stage {
            // Keystone's receipt lasts as long.
            Stage::Browser(_) | Stage::Code(_) => 5,
            Stage::Proof(..) => 15,
            _ => 60,
        };
        let sql = "INSERT INTO sso_attempts (token_hash, connection_id, state, expires_at)
                   VALUES ($1, $2, $3, $4)";
        let state = cx.data_key.seal(PURPOSE, &(self, stage))?;
        let until = cx.now() + TimeDelta::minutes(minutes);
        cx.db.write::<()>(sql, &[&sha256(token), &self.connection, &state, &until]).await.map(drop)
    }

    pub async fn find(cx: &Context, token: &str) -> Result<Option<(Self, Stage)>> {
        let sql = "SELECT state FROM sso_attempts WHERE token_hash = $1 AND expires_at > $2";
        let found = cx.db.optional::<(Vec<u8>,)>(sql, &[&sha256(token), &cx.now()]).await?;
        found.map(|(state,)| cx.data_key.open(PURPOSE, &state)).transpose()
    }

    /// Gives true to exactly one of the requests that end it.
    pub async fn end(cx: &Context, token: &str) -> Result<bool> {
        let sql = "DELETE FROM sso_attempts WHERE token_hash = $1 RETURNING 1";
        Ok(!cx.db.write::<()>(sql, &[&sha256(token)]).await?.is_empty())
    }

    pub fn is_of(&self, browser: &Browser) -> bool {
        self.browser.as_ref().is_none_or(|token| same(token, &browser.csrf))
    }
}
