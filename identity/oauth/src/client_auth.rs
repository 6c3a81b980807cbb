//! Which client is calling (RFC 6749 section 2.3.1).

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use foundation::Result;
use foundation::db::Db;
use identity_records::clients;
use identity_records::clients::Client;
use identity_sessions::recent_clients::CachedClient;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::OAuth;
use crate::error::OAuthError;

#[derive(Deserialize)]
pub struct ClientFields {
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
}

struct Presented {
    id: String,
    secrets: Vec<String>,
}

impl Presented {
    fn read(headers: &HeaderMap, form: ClientFields) -> Result<Self, OAuthError> {
        let (id, secrets) = match basic(headers) {
            Some(_) if form.client_secret.is_some() => {
                return Err(OAuthError::request("send the client's secret in one place only"));
            }
            // The RFC has the secret form-encoded first; curl and many libraries send it as it is.
            Some((id, secret)) => (form_decode(&id), vec![form_decode(&secret), secret]),
            None => (form.client_id.unwrap_or_default(), Vec::from_iter(form.client_secret)),
        };
        if id.contains('\0') { Err(refusal()) } else { Ok(Self { id, secrets }) }
    }

    fn fits(&self, client: &Client) -> bool {
        match self.secrets.iter().all(String::is_empty) {
            true => client.accepts_secret(None),
            false => self.secrets.iter().any(|secret| client.accepts_secret(Some(secret))),
        }
    }
}

fn refusal() -> OAuthError {
    OAuthError::new("invalid_client", "unknown client or wrong secret")
}

pub async fn authenticate(
    db: &Db,
    headers: &HeaderMap,
    form: ClientFields,
) -> Result<Client, OAuthError> {
    let given = Presented::read(headers, form)?;
    let client = clients::store::find(db, &given.id).await?;
    client.filter(|client| given.fits(client)).ok_or_else(refusal)
}

/// For the calls that need the database for nothing else.
pub async fn recognise(
    oauth: &OAuth,
    headers: &HeaderMap,
    form: ClientFields,
) -> Result<Arc<CachedClient>, OAuthError> {
    let given = Presented::read(headers, form)?;
    let found = oauth.sessions.recent_clients.find(&oauth.cx.db, &given.id, |c| given.fits(c));
    found.await?.ok_or_else(refusal)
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

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn form_encoded_credentials_read_back(id in "\\PC*", secret in "\\PC*") {
            let encode = |text: &str| {
                String::from_iter(url::form_urlencoded::byte_serialize(text.as_bytes()))
            };
            let pair = BASE64_STANDARD.encode(format!("{}:{}", encode(&id), encode(&secret)));
            let value = format!("basic {pair}").parse().unwrap();
            let headers = HeaderMap::from_iter([(header::AUTHORIZATION, value)]);
            let form = ClientFields { client_id: None, client_secret: None };
            let given = Presented::read(&headers, form).ok().unwrap();
            assert_eq!((given.id, &given.secrets[0]), (id, &secret));
        }
    }
}
