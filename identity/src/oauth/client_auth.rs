//! Which client is calling (RFC 6749 section 2.3.1).

use axum::http::{HeaderMap, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use foundation::db::Db;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::error::OAuthError;
use crate::clients::{self, Client};

#[derive(Deserialize)]
pub struct ClientFields {
    client_id: Option<String>,
    client_secret: Option<String>,
}

pub async fn authenticate(
    db: &Db,
    headers: &HeaderMap,
    form: ClientFields,
) -> Result<Client, OAuthError> {
    let (id, secrets) = match basic(headers) {
        Some(_) if form.client_secret.is_some() => {
            return Err(OAuthError::request("send the client's secret in one place only"));
        }
        // The RFC has the secret form-encoded first; curl and many libraries send it as it is.
        Some((id, secret)) => (form_decode(&id), vec![form_decode(&secret), secret]),
        None => (form.client_id.unwrap_or_default(), Vec::from_iter(form.client_secret)),
    };
    let accepts = |client: &Client| match secrets.iter().all(String::is_empty) {
        true => client.accepts_secret(None),
        false => secrets.iter().any(|secret| client.accepts_secret(Some(secret))),
    };
    let client = if id.contains('\0') { None } else { clients::store::find(db, &id).await? };
    let refusal = || OAuthError::new("invalid_client", "unknown client or wrong secret");
    client.filter(accepts).ok_or_else(refusal)
}

fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let decoded = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (id, secret) = decoded.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some((id.to_owned(), secret.to_owned()))
}

fn form_decode(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
}
