//! Verifies access tokens. Gateways, gRPC, introspection and the API all use this one check.

use std::sync::Arc;
use std::time::Duration;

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
const MAX_CACHED_BYTES: u64 = 8 * 1024 * 1024;
const CACHE_LIFETIME: Duration = Duration::from_secs(300);

/// What one node keeps in memory to verify tokens quickly.
pub struct Verifier {
    pub revocations: Revocations,
    /// The tokens whose signature has been verified, by their SHA-256 hash. Expiry and
    /// revocation are not cached: they are checked at each use.
    cache: Cache<Vec<u8>, CachedToken>,
}

#[derive(Clone)]
struct CachedToken {
    claims: Arc<VerifiedClaims>,
    /// The token's length, which is its weight in the cache.
    bytes: u32,
    /// The value of `Keys::removals` before the signature was verified.
    key_removals: u64,
}

impl Default for Verifier {
    fn default() -> Self {
        let cache = Cache::builder()
            .max_capacity(MAX_CACHED_BYTES)
            .weigher(|_, token: &CachedToken| token.bytes)
            .time_to_live(CACHE_LIFETIME)
            .build();
        Self { revocations: Revocations::default(), cache }
    }
}

/// Why an access token is rejected.
#[derive(Clone, Copy, Debug)]
pub enum InvalidToken {
    /// The token is malformed, has a wrong signature, type or issuer, or is an ID token.
    Unrecognized,
    Expired,
    Revoked,
    TenantInactive,
    WrongAudience,
}

impl InvalidToken {
    /// Returns the explanation that is shown to the caller.
    pub fn message(self) -> &'static str {
        match self {
            Self::Unrecognized => "The token is not an access token of this server.",
            Self::Expired => "The token has expired.",
            Self::Revoked => "The token has been revoked.",
            Self::TenantInactive => "The tenant is not active.",
            Self::WrongAudience => "The token is for another audience.",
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

/// Returns the token of an `Authorization: Bearer` header.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    // `HeaderValue::to_str` checks one byte at a time, which is slow for a long token.
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    if !value.is_ascii() {
        return None;
    }
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl Sessions {
    /// Checks an access token's signature, issuer, type and expiry, and that it is not revoked.
    pub async fn validate_token(&self, token: &str) -> Result<TokenCheck> {
        let claims = match self.verify_signature(token) {
            Ok(claims) => claims,
            Err(reason) => return Ok(TokenCheck::Invalid(reason.message())),
        };
        Ok(match self.verifier.revocations.reason_to_reject(&self.cx.db, &claims).await? {
            Some(reason) => TokenCheck::Invalid(reason.message()),
            None => TokenCheck::Valid(claims),
        })
    }

    /// Like [`Self::validate_token`], and also checks that the token is meant for `audience`.
    pub async fn validate_token_for(&self, audience: &str, token: &str) -> Result<TokenCheck> {
        Ok(match self.validate_token(token).await? {
            TokenCheck::Valid(claims) if !claims.aud.includes(audience) => {
                TokenCheck::Invalid(InvalidToken::WrongAudience.message())
            }
            check => check,
        })
    }

    /// Keeps this node's revocations and signing keys up to date. The future never completes.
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

    /// Whether this node has read the revocations recently enough to check tokens.
    pub fn can_check_tokens(&self) -> bool {
        self.verifier.revocations.is_usable(self.cx.now())
    }

    /// Checks an access token's signature, issuer, type and expiry. It does not check the audience,
    /// or whether the token is revoked.
    pub fn verify_signature(&self, token: &str) -> Result<Arc<VerifiedClaims>, InvalidToken> {
        let hash = sha256(token);
        let key_removals = self.keys.removals();
        let claims = match self.verifier.cache.get(&hash) {
            Some(cached) if cached.key_removals == key_removals => cached.claims,
            _ => {
                let claims = Arc::new(self.decode(token).ok_or(InvalidToken::Unrecognized)?);
                let bytes = u32::try_from(token.len()).unwrap_or(u32::MAX);
                let cached = CachedToken { claims: claims.clone(), bytes, key_removals };
                self.verifier.cache.insert(hash, cached);
                claims
            }
        };
        if self.cx.now().timestamp() >= claims.exp {
            return Err(InvalidToken::Expired);
        }
        Ok(claims)
    }

    /// Returns the claims of an access token that this server signed.
    fn decode(&self, token: &str) -> Option<VerifiedClaims> {
        if token.len() > MAX_TOKEN_BYTES {
            return None;
        }
        let typ: TokenType = jsonwebtoken::decode_header(token).ok()?.typ?.parse().ok()?;
        let hs256_claims = || {
            let claims: VerifiedClaims = serde_json::from_slice(&jwt_payload(token)?).ok()?;
            let secret = self.signing_secrets.get(&claims.client_id)?;
            hs256::is_ours(&self.cx, secret, typ.as_str(), token).then_some(claims)
        };
        let claims = self.keys.signed_claims(token).or_else(hs256_claims)?;
        (claims.iss == self.cx.public_url.as_str()).then_some(claims)
    }

    /// Reads an ID token that this server issued. An expired token is accepted, because clients
    /// send one as the `id_token_hint` of a logout.
    pub fn id_token_hint(&self, token: &str) -> Option<IdTokenHint> {
        let hint: IdTokenHint = self.keys.signed_claims(token)?;
        (hint.iss == self.cx.public_url.as_str() && hint.client_id.is_none()).then_some(hint)
    }
}
