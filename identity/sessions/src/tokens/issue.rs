//! Issues access tokens, ID tokens and refresh tokens.

use anyhow::anyhow;
use foundation::db::Tx;
use foundation::secrets::{base64url, sha256};
use foundation::{DateTime, Result};
use identity_records::clients::signing_algorithm::Algorithm;
use identity_records::clients::{Client, GrantType, Origin, scopes};
use identity_records::members::Member;
use serde::Serialize;
use tenants::Tenant;

use crate::Sessions;
use crate::grants::Grant;
use crate::keys::hs256;
use crate::recent_clients::CachedClient;
use crate::tokens::claims::{
    AccessClaims, Audience, ClientClaims, IdClaims, SessionClaims, TenantClaims,
};
use crate::tokens::{SYSTEM_ADMIN_ROLE, TOKEN_LIFETIME};

const LIFETIME_SECONDS: i64 = TOKEN_LIFETIME.num_seconds();

/// A successful response of the token endpoint (RFC 6749 section 5.1).
#[derive(Serialize)]
pub struct TokenResponse {
    pub access_token: String,
    token_type: &'static str,
    expires_in: i64,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    id_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refresh_token: Option<String>,
    /// Set only for a token exchange (RFC 8693 section 2.2.1).
    #[serde(skip_serializing_if = "Option::is_none")]
    issued_token_type: Option<&'static str>,
}

impl TokenResponse {
    pub fn with_issued_token_type(self, name: &'static str) -> Self {
        Self { issued_token_type: Some(name), ..self }
    }
}

impl Sessions {
    /// Commits `tx`, and returns an access token with the user's and tenant's current claims. The
    /// response also has a refresh token if the client may use one, and an ID token if the scope
    /// includes `openid`.
    pub async fn issue_tokens(
        &self,
        mut tx: Tx,
        client: &Client,
        grant: &Grant,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<TokenResponse> {
        let refresh_token = if client.may_use(GrantType::RefreshToken) {
            Some(grant.new_refresh_token(&mut tx).await?)
        } else {
            None
        };
        tx.commit().await?;
        let mut response = self.user_token(client, grant, tenant, member)?;
        if scopes::has(&grant.scope, "openid") {
            let now = self.cx.now();
            let claims = IdClaims {
                iss: self.cx.public_url.as_str(),
                aud: &client.id,
                iat: now.timestamp(),
                exp: now.timestamp() + LIFETIME_SECONDS,
                session: grant.into(),
                nonce: grant.nonce.as_deref(),
                // The left half of the hash (OpenID Connect Core section 3.1.3.6).
                at_hash: base64url(&sha256(&response.access_token)[..16]),
                user: &self.user_claims(tenant, member, &grant.scope),
            };
            response.id_token = Some(self.keys.sign(Algorithm::Rs256, now, "JWT", &claims)?);
        }
        Ok(TokenResponse { refresh_token, ..response })
    }

    /// Issues only an access token for a user.
    pub fn user_token(
        &self,
        client: &Client,
        grant: &Grant,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<TokenResponse> {
        let now = self.cx.now();
        let subject = self.user_claims(tenant, member, &grant.scope);
        self.access_token(client, now, &grant.scope, Some(grant.into()), subject)
    }

    /// Issues an access token for a client that acts for itself (`client_credentials`).
    pub fn client_token(&self, cached: &CachedClient, scope: &str) -> Result<TokenResponse> {
        let client = &cached.client;
        let roles: &[&str] =
            if client.origin == Origin::Bootstrap { &[SYSTEM_ADMIN_ROLE] } else { &[] };
        let owner = cached.owner.as_ref();
        let tenant =
            owner.map(|tenant| TenantClaims::new(tenant, self.records.claims.of(tenant, None)));
        let subject = ClientClaims { sub: &client.id, roles, tenant };
        self.access_token(client, cached.read_at, scope, None, subject)
    }

    fn audience(&self, client: &Client, scope: &str) -> Audience {
        if client.origin == Origin::Bootstrap {
            return Audience::One(self.api_audience());
        }
        let client_audience = client.audience().to_owned();
        if scopes::allows_api_access(scope) {
            Audience::Several(vec![client_audience, self.api_audience()])
        } else {
            Audience::One(client_audience)
        }
    }

    fn access_token(
        &self,
        client: &Client,
        now: DateTime,
        scope: &str,
        session: Option<SessionClaims>,
        subject: impl Serialize,
    ) -> Result<TokenResponse> {
        let aud = self.audience(client, scope);
        let typ = client.settings.access_token_type.as_str();
        let claims = AccessClaims {
            iss: self.cx.public_url.as_str(),
            aud,
            iat: now.timestamp(),
            exp: now.timestamp() + LIFETIME_SECONDS,
            jti: uuid::Uuid::new_v4(),
            client_id: &client.id,
            scope,
            session,
            subject,
        };

        let access_token = match client.settings.signing_alg {
            Algorithm::Hs256 => {
                let missing = || anyhow!("the config lacks clients.{}.signing_secret", client.id);
                let secret = self.signing_secrets.get(&client.id).ok_or_else(missing)?;
                hs256::sign(&self.cx, secret, typ, &serde_json::to_vec(&claims)?)?
            }
            algorithm => self.keys.sign(algorithm, now, typ, &claims)?,
        };
        Ok(TokenResponse {
            access_token,
            token_type: "Bearer",
            expires_in: LIFETIME_SECONDS,
            scope: scope.to_owned(),
            id_token: None,
            refresh_token: None,
            issued_token_type: None,
        })
    }
}
