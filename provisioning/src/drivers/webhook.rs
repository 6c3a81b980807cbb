//! The `webhook` driver, which sends each action to the operator's service as a signed request.
//!
//! The service responds with its answer, or responds with 202 and posts the answer to a callback
//! URL later.

use std::time::Duration;

use anyhow::anyhow;
use async_trait::async_trait;
use foundation::config::Secret;
use foundation::outbox::Failure;
use foundation::{Context, Result};
use serde::Serialize;
use webhooks::{Message, SigningSecret};

use super::{Answer, Call, Driver, Reply, Report};
use crate::ResourceConfig;

/// A provisioner that needs longer than this must respond with 202 and call back.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Webhook {
    cx: Context,
    url: String,
    secret: SigningSecret,
    config: ResourceConfig,
}

#[derive(Serialize)]
struct RequestData<'a> {
    #[serde(flatten)]
    call: &'a Call<'a>,
    callback_url: String,
}

impl Webhook {
    pub fn new(cx: &Context, config: &ResourceConfig) -> Result<Self> {
        // The config's check has made sure that both keys are set.
        let url = config.url.as_ref().map_or("", Secret::expose);
        let secret = config.secret.as_ref().map_or("", Secret::expose);
        let secret = SigningSecret::parse(secret).map_err(|problem| anyhow!(problem))?;
        Ok(Self { cx: cx.clone(), url: url.to_owned(), secret, config: config.clone() })
    }
}

#[async_trait]
impl Driver for Webhook {
    async fn version(&self) -> Result<String, Failure> {
        Ok(self.config.version.clone().unwrap_or_else(|| super::FIRST_VERSION.to_owned()))
    }

    async fn act(&self, call: &Call<'_>) -> Result<Reply, Failure> {
        // The call is recorded first, because the callback may arrive before the response does.
        call.journal.begin(self.config.timeout()).await?;
        let message = Message {
            id: call.id,
            name: &format!("resource.{}", call.action.for_provisioner()),
            timestamp: self.cx.now(),
            data: RequestData { call, callback_url: call.journal.callback_url(&call.version)? },
        };
        let limit = RESPONSE_TIMEOUT.min(self.config.timeout());
        let response = message.send(&self.cx, &self.url, &self.secret, limit).await?;

        match response.status {
            202 => Ok(Reply::AwaitCallback),
            200..300 => Ok(Reply::Done(parse_report(&response.body)?)),
            408 | 429 | 500.. => Err(Failure::transient(response.summary())),
            _ => Err(Failure::permanent(response.summary())),
        }
    }
}

/// Reads the body of a successful response. A body that is not a JSON object, such as `OK`, means
/// that there is nothing to report.
fn parse_report(body: &[u8]) -> Result<Report, Failure> {
    if !body.trim_ascii_start().starts_with(b"{") {
        return Ok(Report::default());
    }
    let answer = Answer::parse(body)
        .map_err(|problem| Failure::permanent(format!("cannot read the answer: {problem}")))?;
    answer.into_report()
}
