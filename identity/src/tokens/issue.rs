//! Signs tokens.

use foundation::Result;
use foundation::secrets::{base64url, sha256};
use serde::Serialize;

use super::claims::{AccessClaims, Audience, ClientClaims, IdClaims, UserClaims};
use super::{ACCESS_TOKEN_TYPE, SYSTEM_ADMIN_ROLE, scopes};
use crate::Identity;
use crate::clients::{Client, Origin};
use crate::oauth::Grant;

const LIFETIME_SECONDS: i64 = 15 * 60;

/// RFC 6749 section 5.1.
#[derive(Serialize)]
pub struct TokenResponse {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
}

impl Identity {
    pub(crate) fn user_tokens(
        &self,
        client: &Client,
        grant: &Grant,
        user: &UserClaims<'_>,
    ) -> Result<TokenResponse> {
        let auth_time = grant.authenticated_at.timestamp();
        let mut response = self.access_token(client, &grant.scope, Some(auth_time), user)?;
        if scopes::has(&grant.scope, "openid") {
            let iat = self.cx.now().timestamp();
            let claims = IdClaims {
                iss: self.cx.public_url.as_str(),
                aud: &client.id,
                iat,
                exp: iat + LIFETIME_SECONDS,
                auth_time,
                amr: ["pwd"],
                nonce: grant.nonce.as_deref(),
                at_hash: base64url(&sha256(&response.access_token)[..16]),
                user,
            };
            response.id_token = Some(self.keys.sign("JWT", &claims)?);
        }
        Ok(response)
    }

    pub(crate) fn client_token(&self, client: &Client, scope: &str) -> Result<TokenResponse> {
        let roles: &[&str] = match client.origin {
            Origin::Bootstrap => &[SYSTEM_ADMIN_ROLE],
            Origin::Config => &[],
        };
        self.access_token(client, scope, None, ClientClaims { sub: &client.id, roles })
    }

    fn access_token(
        &self,
        client: &Client,
        scope: &str,
        auth_time: Option<i64>,
        subject: impl Serialize,
    ) -> Result<TokenResponse> {
        let own = client.audience().to_owned();
        let aud = match client.origin {
            Origin::Bootstrap => Audience::One(self.api_audience()),
            _ if scopes::reaches_api(scope) => Audience::Several(vec![own, self.api_audience()]),
            _ => Audience::One(own),
        };
        let iat = self.cx.now().timestamp();
        let claims = AccessClaims {
            iss: self.cx.public_url.as_str(),
            aud,
            iat,
            exp: iat + LIFETIME_SECONDS,
            jti: uuid::Uuid::new_v4(),
            client_id: &client.id,
            scope,
            auth_time,
            subject,
        };
        Ok(TokenResponse {
            access_token: self.keys.sign(ACCESS_TOKEN_TYPE, &claims)?,
            token_type: "Bearer",
            expires_in: LIFETIME_SECONDS,
            scope: scope.to_owned(),
            id_token: None,
            refresh_token: None,
        })
    }
}
