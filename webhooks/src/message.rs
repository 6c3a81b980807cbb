//! Signs and sends one HTTP request, as the Standard Webhooks 1.0 specification describes.

use std::time::Duration;

use aws_lc_rs::hmac;
use axum::http::Method;
use base64::prelude::{BASE64_STANDARD, Engine};
use foundation::outbox::Failure;
use foundation::{Context, DateTime, egress, secrets, text};
use serde::Serialize;
use uuid::Uuid;

const SECRET_PREFIX: &str = "whsec_";
const MAX_RESPONSE_BYTES: usize = 1024 * 1024;
const MAX_SUMMARY_BYTES: usize = 500;

/// The key with which a receiver verifies that a request came from us.
pub struct SigningSecret(hmac::Key);

impl SigningSecret {
    /// A new random secret, as the text that [`Self::parse`] accepts.
    pub fn generate() -> String {
        format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(secrets::random_bytes::<32>()))
    }

    /// Parses a secret, with or without its `whsec_` prefix.
    pub fn parse(text: &str) -> Result<Self, String> {
        let encoded = text.strip_prefix(SECRET_PREFIX).unwrap_or(text);
        let bytes = BASE64_STANDARD.decode(encoded).unwrap_or_default();
        if !(24..=64).contains(&bytes.len()) {
            let rule =
                "must be whsec_ and 24 to 64 bytes in Base64, as from `openssl rand -base64 32`";
            return Err(rule.to_owned());
        }
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
    }

    /// The value of the `webhook-signature` header.
    fn sign(&self, id: &str, timestamp: i64, body: &str) -> String {
        let signature = hmac::sign(&self.0, format!("{id}.{timestamp}.{body}").as_bytes());
        format!("v1,{}", BASE64_STANDARD.encode(signature))
    }
}

/// The JSON body of a request.
#[derive(Serialize)]
pub struct Message<'a, T> {
    /// The same in every attempt, so that the receiver can detect duplicates.
    pub id: Uuid,
    /// The message's type, such as `tenant.created`.
    #[serde(rename = "type")]
    pub name: &'a str,
    pub timestamp: DateTime,
    pub data: T,
}

/// What the receiver responded with.
pub struct Response {
    pub status: u16,
    /// The body, which is cut off after 1 MiB and one byte.
    pub body: Vec<u8>,
}

impl Response {
    /// The status and the start of the body, for an error message.
    pub fn summary(&self) -> String {
        let body = text::clip(String::from_utf8_lossy(&self.body).trim(), MAX_SUMMARY_BYTES);
        if body.is_empty() {
            format!("it answered {}", self.status)
        } else {
            format!("it answered {}: {body}", self.status)
        }
    }
}

impl<T: Serialize> Message<'_, T> {
    /// Posts the message. Any response counts as success here, whatever its status is.
    pub async fn send(
        &self,
        cx: &Context,
        url: &str,
        secret: &SigningSecret,
        timeout: Duration,
    ) -> Result<Response, Failure> {
        let body = serde_json::to_string(self).map_err(Failure::permanent)?;
        let id = self.id.to_string();
        let sent_at = cx.now().timestamp();
        let signature = secret.sign(&id, sent_at, &body);
        let request = cx
            .egress
            .request(Method::POST, url)
            .map_err(Failure::permanent)?
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", sent_at)
            .header("webhook-signature", signature)
            .timeout(timeout)
            .body(body);

        let response = request.send().await.map_err(egress::describe_error);
        let response = response.map_err(request_failed)?;
        let status = response.status().as_u16();
        let body = egress::read_body(response, MAX_RESPONSE_BYTES).await.map_err(request_failed)?;
        Ok(Response { status, body })
    }
}

fn request_failed(cause: String) -> Failure {
    Failure::transient(format!("the request failed: {cause}"))
}
