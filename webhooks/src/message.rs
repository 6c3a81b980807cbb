//! One request in the form of Standard Webhooks 1.0.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use foundation::outbox::Failure;
use foundation::{Context, DateTime, egress, secrets, text};
use reqwest::Method;
use serde::Serialize;
use uuid::Uuid;

const PREFIX: &str = "whsec_";
const MAX_ANSWER_BYTES: usize = 1024 * 1024;

pub struct SigningSecret(hmac::Key);

impl SigningSecret {
    pub fn generate() -> String {
        format!("{PREFIX}{}", BASE64_STANDARD.encode(secrets::random_bytes::<32>()))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let bytes = BASE64_STANDARD.decode(text.strip_prefix(PREFIX).unwrap_or(text)).ok();
        let bytes = bytes.filter(|bytes| (24..=64).contains(&bytes.len())).ok_or(
            "must be whsec_ and 24 to 64 bytes in Base64, as from `openssl rand -base64 32`",
        )?;
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
    }
}

#[derive(Serialize)]
pub struct Message<'a, T> {
    /// The same for every attempt, so that the receiver can tell a repeat.
    pub id: Uuid,
    #[serde(rename = "type")]
    pub name: &'a str,
    pub timestamp: DateTime,
    pub data: T,
}

pub struct Answer {
    pub status: u16,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn summary(&self) -> String {
        let body = text::clip(String::from_utf8_lossy(&self.body).trim(), 500);
        format!("it answered {}{}{body}", self.status, if body.is_empty() { "" } else { ": " })
    }
}

impl<T: Serialize> Message<'_, T> {
    pub async fn send(
        &self,
        cx: &Context,
        url: &str,
        secret: &SigningSecret,
        limit: Duration,
    ) -> Result<Answer, Failure> {
        let body = serde_json::to_string(self).map_err(Failure::permanent)?;
        let (id, sent_at) = (self.id.to_string(), cx.now().timestamp());
        let signature = hmac::sign(&secret.0, format!("{id}.{sent_at}.{body}").as_bytes());
        let request = (cx.egress.request(Method::POST, url).map_err(Failure::permanent)?)
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", sent_at)
            .header("webhook-signature", format!("v1,{}", BASE64_STANDARD.encode(signature)))
            .timeout(limit)
            .body(body);
        let unreachable = |why| Failure::transient(format!("the request failed: {why}"));
        let response = request.send().await.map_err(egress::explain).map_err(unreachable)?;
        let status = response.status().as_u16();
        let body = egress::read(response, MAX_ANSWER_BYTES).await.map_err(unreachable)?;
        Ok(Answer { status, body })
    }
}
