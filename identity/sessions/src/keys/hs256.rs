//! Signs and verifies HS256 tokens, whose secret is shared with the client's services.
//!
//! Those services could sign any claims with the secret, so a valid signature does not prove that
//! Tenantry issued a token. Tenantry therefore sets the `kid` header to a MAC of the claims under
//! the data key, which only Tenantry has, and accepts only tokens with the right `kid`.

use aws_lc_rs::hmac;
use foundation::secrets::{base64url, constant_time_eq};
use foundation::{Context, Result};
use identity_connectors::jwt_payload;
use identity_records::clients::signing_algorithm::Algorithm;

use crate::keys::Header;

/// Returns a compact JWS of `claims`, which are JSON.
pub fn sign(cx: &Context, secret: &str, typ: &str, claims: &[u8]) -> Result<String> {
    let payload = base64url(claims);
    let kid = base64url(cx.data_key.fingerprint(&format!("HS256 token {payload}"))?);
    let header = serde_json::to_vec(&Header { alg: Algorithm::Hs256, typ, kid: &kid })?;
    let signing_input = format!("{}.{payload}", base64url(header));
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    Ok(format!("{signing_input}.{}", base64url(hmac::sign(&key, signing_input.as_bytes()))))
}

/// Whether Tenantry issued this token. Signing is deterministic, so this signs the token's claims
/// again and compares the two tokens.
pub fn is_ours(cx: &Context, secret: &str, typ: &str, token: &str) -> bool {
    let expected = jwt_payload(token).and_then(|claims| sign(cx, secret, typ, &claims).ok());
    expected.is_some_and(|expected| constant_time_eq(expected, token))
}
