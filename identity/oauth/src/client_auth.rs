//! Authenticates the client that calls an endpoint (RFC 6749 section 2.3.1).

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

/// The form fields with which a client can identify itself, instead of HTTP Basic authentication.
#[derive(Deserialize)]
pub struct ClientFields {
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
}

struct ClientCredentials {
    id: String,
    /// Each possible reading of the secret that was sent. It is enough that one of them is correct.
    secrets: Vec<String>,
}

impl ClientCredentials {
    fn read(headers: &HeaderMap, form: ClientFields) -> Result<Self, OAuthError> {
        let (id, secrets) = match parse_basic_auth(headers) {
            Some(_) if form.client_secret.is_some() => {
                return Err(OAuthError::invalid_request(
                    "send the client's secret in one place only",
                ));
            }
            // The RFC says that the secret is form-encoded first, but curl and many libraries send
            // it unencoded. Both forms are accepted.
            Some((id, secret)) => (form_decode(&id), vec![form_decode(&secret), secret]),
            None => (form.client_id.unwrap_or_default(), Vec::from_iter(form.client_secret)),
        };
        // No client's id contains NUL, and PostgreSQL would reject the query.
        if id.contains('\0') {
            return Err(invalid_client());
        }
        Ok(Self { id, secrets })
    }

    fn are_valid_for(&self, client: &Client) -> bool {
        // An empty secret counts as no secret, which only a public client may send.
        if self.secrets.iter().all(String::is_empty) {
            return client.accepts_secret(None);
        }
        self.secrets.iter().any(|secret| client.accepts_secret(Some(secret)))
    }
}

fn invalid_client() -> OAuthError {
    OAuthError::new("invalid_client", "unknown client or wrong secret")
}

/// Authenticates the client against its current row in the database.
pub async fn authenticate(
    db: &Db,
    headers: &HeaderMap,
    form: ClientFields,
) -> Result<Client, OAuthError> {
    let credentials = ClientCredentials::read(headers, form)?;
    let client = clients::store::find(db, &credentials.id).await?;
    client.filter(|client| credentials.are_valid_for(client)).ok_or_else(invalid_client)
}

/// Authenticates the client against the cache of recently used clients. It is for frequent requests
/// that would otherwise need no database query.
pub async fn authenticate_cached(
    oauth: &OAuth,
    headers: &HeaderMap,
    form: ClientFields,
) -> Result<Arc<CachedClient>, OAuthError> {
    let credentials = ClientCredentials::read(headers, form)?;
    let found = oauth
        .sessions
        .recent_clients
        .find(&oauth.cx.db, &credentials.id, |client| credentials.are_valid_for(client));
    found.await?.ok_or_else(invalid_client)
}

/// Returns the id and the secret from an `Authorization: Basic` header.
fn parse_basic_auth(headers: &HeaderMap) -> Option<(String, String)> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let decoded = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (id, secret) = decoded.split_once(':')?;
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
        fn form_encoded_basic_credentials_are_decoded(id in "\\PC*", secret in "\\PC*") {
            let encode = |text: &str| {
                String::from_iter(url::form_urlencoded::byte_serialize(text.as_bytes()))
            };
            let pair = BASE64_STANDARD.encode(format!("{}:{}", encode(&id), encode(&secret)));
            let value = format!("basic {pair}").parse().unwrap();
            let headers = HeaderMap::from_iter([(header::AUTHORIZATION, value)]);
            let form = ClientFields { client_id: None, client_secret: None };
            let credentials = ClientCredentials::read(&headers, form).ok().unwrap();
            assert_eq!(credentials.id, id);
            assert_eq!(credentials.secrets[0], secret);
        }
    }
}
