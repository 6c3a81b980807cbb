//! The one check of an access token, for gateways, gRPC, introspection and our API.

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use foundation::Result;
use foundation::secrets::sha256;
use identity_connectors::jwt_payload;
use identity_records::clients::settings::TokenType;
use moka::sync::Cache;

use crate::Sessions;
use crate::keys::hs256;
use crate::revocations::{POLL_EVERY, Revocations};
use crate::tokens::claims::{IdTokenHint, VerifiedClaims};

const MAX_TOKEN_BYTES: usize = 64 * 1024;
const MAX_REMEMBERED_BYTES: u64 = 8 * 1024 * 1024;

pub struct Verifier {
    pub revocations: Revocations,
    /// The tokens whose signature has been checked, by hash.
    signed: Cache<Vec<u8>, Signed>,
}

#[derive(Clone)]
struct Signed {
    claims: Arc<VerifiedClaims>,
    bytes: u32,
    key_losses: u64,
}

impl Default for Verifier {
    fn default() -> Self {
        let signed = Cache::builder()
            .max_capacity(MAX_REMEMBERED_BYTES)
            .weigher(|_, signed: &Signed| signed.bytes);
        Self {
            revocations: Revocations::default(),
            signed: signed.time_to_live(std::time::Duration::from_secs(300)).build(),
        }
    }
}

/// The result of checking an access token.
pub enum TokenCheck {
    Valid(Arc<VerifiedClaims>),
    /// The token must be rejected, for a reason that may be shown to the caller.
    Invalid(&'static str),
}

impl TokenCheck {
    /// Returns the claims of a valid token, or else the error that `error` makes of the reason.
    pub fn valid_or<E>(
        self,
        error: impl FnOnce(&'static str) -> E,
    ) -> Result<Arc<VerifiedClaims>, E> {
        match self {
            Self::Valid(claims) => Ok(claims),
            Self::Invalid(reason) => Err(error(reason)),
        }
    }
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    // `to_str` goes byte by byte, which is slow for a whole token.
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, token) = Some(value).filter(|value| value.is_ascii())?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl Sessions {
    /// Checks an access token's signature, issuer, type and expiry, and that it is not revoked.
    pub async fn validate_token(&self, token: &str) -> Result<TokenCheck> {
        let claims = match self.verify_signature(token) {
            Ok(claims) => claims,
            Err(reason) => return Ok(TokenCheck::Invalid(reason)),
        };
        Ok(match self.verifier.revocations.against(&self.cx.db, &claims).await? {
            Some(reason) => TokenCheck::Invalid(reason),
            None => TokenCheck::Valid(claims),
        })
    }

    /// Like [`Self::validate_token`], and also checks that the token is meant for `audience`.
    pub async fn validate_token_for(&self, audience: &str, token: &str) -> Result<TokenCheck> {
        Ok(match self.validate_token(token).await? {
            TokenCheck::Valid(claims) if !claims.aud.includes(audience) => {
                TokenCheck::Invalid("The token is for another audience.")
            }
            check => check,
        })
    }

    /// Keeps this node's revocations and keys current, until it is dropped.
    pub async fn follow_revocations(&self) {
        let revocations = async {
            loop {
                self.verifier.revocations.poll(&self.cx.db).await;
                tokio::time::sleep(POLL_EVERY).await;
            }
        };
        let keys = async {
            loop {
                tokio::time::sleep(POLL_EVERY).await;
                if let Err(error) = self.keys.reload(&self.cx).await {
                    tracing::debug!(%error, "cannot read the signing keys");
                }
            }
        };
        tokio::join!(revocations, keys);
    }

    pub fn can_check_tokens(&self) -> bool {
        self.verifier.revocations.is_usable(self.cx.now())
    }

    /// All but revocation and the audience.
    pub fn verify_signature(&self, token: &str) -> Result<Arc<VerifiedClaims>, &'static str> {
        let (hash, key_losses) = (sha256(token), self.keys.losses());
        let claims = match self.verifier.signed.get(&hash) {
            Some(known) if known.key_losses == key_losses => known.claims,
            _ => {
                let claims = (self.read_signed(token).map(Arc::new))
                    .ok_or("The token is not an access token of this server.")?;
                let bytes = u32::try_from(token.len()).unwrap_or(u32::MAX);
                let signed = Signed { claims: claims.clone(), bytes, key_losses };
                self.verifier.signed.insert(hash, signed);
                claims
            }
        };
        (self.cx.now().timestamp() < claims.exp).then_some(claims).ok_or("The token has expired.")
    }

    fn read_signed(&self, token: &str) -> Option<VerifiedClaims> {
        let token = Some(token).filter(|token| token.len() <= MAX_TOKEN_BYTES)?;
        let typ: TokenType = jsonwebtoken::decode_header(token).ok()?.typ?.parse().ok()?;
        let by_shared_key = || {
            let claims: VerifiedClaims = serde_json::from_slice(&jwt_payload(token)?).ok()?;
            let secret = self.signing_secrets.get(&claims.client_id)?;
            hs256::is_ours(&self.cx, secret, typ.as_str(), token).then_some(claims)
        };
        let claims = self.keys.signed_claims(token).or_else(by_shared_key)?;
        (claims.iss == self.cx.public_url.as_str()).then_some(claims)
    }

    /// An ID token of ours, expired or not.
    pub fn id_token_hint(&self, token: &str) -> Option<IdTokenHint> {
        let hint: IdTokenHint = self.keys.signed_claims(token)?;
        (hint.iss == self.cx.public_url.as_str() && hint.client_id.is_none()).then_some(hint)
    }
}
