//! Verifies access tokens.

use std::sync::Arc;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Map, Value};

use crate::context::Token;
use crate::keys::{Key, KeyCache};
use crate::{ControlPlane, Error, TenantContext};

/// How far this service's clock may differ from Tenantry's.
const LEEWAY_SECONDS: u64 = 5;

/// Verifies access tokens for one audience. Its clones share one cache of keys.
#[derive(Clone)]
pub struct Verifier {
    issuer: Arc<str>,
    audience: Arc<str>,
    source: KeySource,
    /// If set, each token is also introspected at Tenantry.
    remote: Option<ControlPlane>,
}

#[derive(Clone)]
enum KeySource {
    Jwks(Arc<KeyCache>),
    SharedSecret(Arc<Key>),
}

fn invalid(why: impl ToString) -> Error {
    Error::InvalidToken(why.to_string())
}

impl Verifier {
    /// `issuer` is Tenantry's `server.public_url`. The keys are fetched when the first token
    /// arrives.
    pub fn new(issuer: &str, audience: &str) -> Result<Self, Error> {
        let issuer = issuer.trim_end_matches('/');
        let source = KeySource::Jwks(KeyCache::new(format!("{issuer}/oauth/jwks"))?.into());
        Ok(Self { issuer: issuer.into(), audience: audience.into(), source, remote: None })
    }

    /// Fetches the keys from this URL. Use it if the service reaches Tenantry at another address
    /// than the issuer.
    pub fn with_jwks_url(self, url: &str) -> Result<Self, Error> {
        Ok(Self { source: KeySource::Jwks(KeyCache::new(url.to_owned())?.into()), ..self })
    }

    /// Accepts only HS256 tokens that are signed with the client's `signing_secret`.
    pub fn with_shared_secret(self, secret: &str) -> Result<Self, Error> {
        let decoding_key = DecodingKey::from_secret(secret.as_bytes())
            .map_err(|error| Error::Setup(format!("the shared secret: {error}")))?;
        let key = Key { algorithm: Algorithm::HS256, decoding_key };
        Ok(Self { source: KeySource::SharedSecret(key.into()), ..self })
    }

    /// Also asks Tenantry about each token, so that a sign-out or a suspension takes effect at
    /// once. While Tenantry cannot be reached, tokens are verified only locally.
    pub fn with_remote_check(self, control: ControlPlane) -> Self {
        Self { remote: Some(control), ..self }
    }

    /// Verifies the token, and returns the caller that it was issued to.
    pub async fn verify(&self, token: &str) -> Result<TenantContext, Error> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| invalid("it is not a JWT"))?;
        let key = match &self.source {
            KeySource::SharedSecret(key) => key.clone(),
            KeySource::Jwks(keys) => keys.find(header.kid.as_deref().unwrap_or_default()).await?,
        };

        // The algorithm comes from the key, never from the token.
        let mut rules = Validation::new(key.algorithm);
        rules.set_issuer(&[&self.issuer]);
        rules.set_audience(&[&self.audience]);
        rules.set_required_spec_claims(&["iss", "aud", "exp"]);
        rules.leeway = LEEWAY_SECONDS;
        let claims: Map<String, Value> =
            jsonwebtoken::decode(token, &key.decoding_key, &rules).map_err(invalid)?.claims;

        // A client can be configured to get access tokens of the type `JWT`, which is also the type
        // of ID tokens. An ID token is told apart by having no `client_id`.
        if !matches!(header.typ.as_deref(), Some("at+jwt" | "JWT"))
            || !claims.contains_key("client_id")
        {
            return Err(invalid("it is not an access token"));
        }
        if !claims.contains_key("tenant_id") {
            return Err(Error::Forbidden("the token is for no tenant".to_owned()));
        }

        if let Some(remote) = &self.remote {
            match remote.is_active(token).await {
                Ok(true) | Err(Error::Unavailable(_)) => {}
                Ok(false) => return Err(invalid("it has been revoked")),
                Err(error) => return Err(error),
            }
        }
        let context: TenantContext = serde_json::from_value(claims.into()).map_err(invalid)?;
        Ok(TenantContext { token: Token(token.to_owned()), ..context })
    }
}
