//! The one check of an access token, for gateways, gRPC, introspection and our API.

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use foundation::Result;
use foundation::secrets::sha256;
use moka::sync::Cache;

use super::claims::{IdTokenHint, Verified};
use super::revocations::{POLL_EVERY, Revocations};
use crate::Identity;
use crate::clients::TokenType;
use crate::keys::shared;

const MAX_TOKEN_BYTES: usize = 64 * 1024;
const MAX_REMEMBERED_BYTES: u64 = 8 * 1024 * 1024;

pub struct Verifier {
    pub revocations: Revocations,
    /// The tokens whose signature has been checked, by hash.
    signed: Cache<Vec<u8>, Signed>,
}

#[derive(Clone)]
struct Signed {
    claims: Arc<Verified>,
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

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    // `to_str` goes byte by byte, which is slow for a whole token.
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, token) = Some(value).filter(|value| value.is_ascii())?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

impl Identity {
    /// Checks signature, issuer, type, expiry and revocation. The inner error says which failed.
    pub(crate) async fn accept(&self, token: &str) -> Result<Result<Arc<Verified>, &'static str>> {
        let claims = match self.verify(token) {
            Ok(claims) => claims,
            refused => return Ok(refused),
        };
        Ok(self.verifier.revocations.against(&self.cx.db, &claims).await?.map_or(Ok(claims), Err))
    }

    /// The same, and that the token is meant for `audience`.
    pub async fn accept_for(
        &self,
        audience: &str,
        token: &str,
    ) -> Result<Result<Arc<Verified>, &'static str>> {
        Ok(self.accept(token).await?.and_then(|claims| {
            claims
                .aud
                .includes(audience)
                .then_some(claims)
                .ok_or("The token is for another audience.")
        }))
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
    pub(crate) fn verify(&self, token: &str) -> Result<Arc<Verified>, &'static str> {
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

    fn read_signed(&self, token: &str) -> Option<Verified> {
        let token = Some(token).filter(|token| token.len() <= MAX_TOKEN_BYTES)?;
        let typ: TokenType = jsonwebtoken::decode_header(token).ok()?.typ?.parse().ok()?;
        let by_shared_key = || {
            let claims: Verified = serde_json::from_slice(&shared::payload(token)?).ok()?;
            let secret = self.signing_secrets.get(&claims.client_id)?;
            shared::is_ours(&self.cx, secret, typ.as_str(), token).then_some(claims)
        };
        let claims = self.keys.signed_claims(token).or_else(by_shared_key)?;
        (claims.iss == self.cx.public_url.as_str()).then_some(claims)
    }

    /// An ID token of ours, expired or not.
    pub(crate) fn id_token_hint(&self, token: &str) -> Option<IdTokenHint> {
        let hint: IdTokenHint = self.keys.signed_claims(token)?;
        (hint.iss == self.cx.public_url.as_str() && hint.client_id.is_none()).then_some(hint)
    }
}
