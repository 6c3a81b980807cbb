//! Checks an access token.

use std::sync::Arc;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Map, Value};

use crate::context::Token;
use crate::keys::{Key, Keys};
use crate::{ControlPlane, Error, TenantContext};

/// For clocks that differ.
const LEEWAY_SECONDS: u64 = 5;

/// Checks tokens for one audience. Its clones share their keys.
#[derive(Clone)]
pub struct Verifier {
    issuer: Arc<str>,
    audience: Arc<str>,
    source: Source,
    remote: Option<ControlPlane>,
}

#[derive(Clone)]
enum Source {
    Published(Arc<Keys>),
    Shared(Key),
}

fn invalid(why: impl ToString) -> Error {
    Error::InvalidToken(why.to_string())
}

impl Verifier {
    /// `issuer` is Tenantry's `server.public_url`. The keys are fetched at the first token.
    pub fn new(issuer: &str, audience: &str) -> Result<Self, Error> {
        let issuer = issuer.trim_end_matches('/');
        let source = Source::Published(Keys::new(format!("{issuer}/oauth/jwks"))?.into());
        Ok(Self { issuer: issuer.into(), audience: audience.into(), source, remote: None })
    }

    /// For a service that reaches Tenantry by an address other than the issuer.
    pub fn with_jwks_url(self, url: &str) -> Result<Self, Error> {
        Ok(Self { source: Source::Published(Keys::new(url.to_owned())?.into()), ..self })
    }

    /// Takes HS256 tokens signed with the client's `signing_secret`, and no others.
    pub fn with_shared_secret(self, secret: &str) -> Result<Self, Error> {
        let key = DecodingKey::from_secret(secret.as_bytes());
        let key = key.map_err(|error| Error::Setup(format!("the shared secret: {error}")))?;
        Ok(Self { source: Source::Shared((Algorithm::HS256, key).into()), ..self })
    }

    /// Also asks Tenantry about each token, whenever it can be reached.
    pub fn with_remote_check(self, control: ControlPlane) -> Self {
        Self { remote: Some(control), ..self }
    }

    /// The caller that this token stands for.
    pub async fn verify(&self, token: &str) -> Result<TenantContext, Error> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| invalid("it is no JWT"))?;
        let key = match &self.source {
            Source::Shared(key) => key.clone(),
            Source::Published(keys) => keys.find(header.kid.as_deref().unwrap_or_default()).await?,
        };
        let mut rules = Validation::new(key.0);
        rules.set_issuer(&[&self.issuer]);
        rules.set_audience(&[&self.audience]);
        rules.set_required_spec_claims(&["iss", "aud", "exp"]);
        rules.leeway = LEEWAY_SECONDS;
        let claims: Map<String, Value> =
            jsonwebtoken::decode(token, &key.1, &rules).map_err(invalid)?.claims;
        // A client may ask for the type `JWT`, which ID tokens have too. They have no `client_id`.
        if !matches!(header.typ.as_deref(), Some("at+jwt" | "JWT"))
            || !claims.contains_key("client_id")
        {
            return Err(invalid("it is no access token"));
        } else if !claims.contains_key("tenant_id") {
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
