//! HS256 tokens, signed with a secret that the client's services hold too.
//!
//! They could sign anything. So the `kid` is a MAC of the claims under the data key, and we
//! believe only the tokens that we made ourselves.

use aws_lc_rs::hmac;
use foundation::secrets::{base64url, constant_time_eq};
use foundation::{Context, Result};
use identity_connectors::jwt_payload;
use identity_records::clients::signing_algorithm::Algorithm;

use crate::keys::Header;

pub fn sign(cx: &Context, secret: &str, typ: &str, claims: &[u8]) -> Result<String> {
    let payload = base64url(claims);
    let kid = base64url(cx.data_key.fingerprint(&format!("HS256 token {payload}"))?);
    let header = serde_json::to_vec(&Header { alg: Algorithm::Hs256, typ, kid: &kid })?;
    let signed = format!("{}.{payload}", base64url(header));
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    Ok(format!("{signed}.{}", base64url(hmac::sign(&key, signed.as_bytes()))))
}

pub fn is_ours(cx: &Context, secret: &str, typ: &str, token: &str) -> bool {
    let again = jwt_payload(token).and_then(|claims| sign(cx, secret, typ, &claims).ok());
    again.is_some_and(|again| constant_time_eq(again, token))
}
