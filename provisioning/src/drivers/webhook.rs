//! The `webhook` driver: a signed request that is answered at once, or with 202 and a callback.

use std::time::Duration;

use anyhow::anyhow;
use async_trait::async_trait;
use foundation::config::Secret;
use foundation::outbox::Failure;
use foundation::{Context, Result};
use serde::Serialize;
use webhooks::{Message, SigningSecret};

use super::{Answer, Call, Driver, Reply};
use crate::ResourceConfig;

/// Work that takes longer is for a callback.
const ANSWER_WITHIN: Duration = Duration::from_secs(60);

pub struct Webhook {
    cx: Context,
    url: String,
    secret: SigningSecret,
    config: ResourceConfig,
}

#[derive(Serialize)]
struct Data<'a> {
    #[serde(flatten)]
    call: &'a Call<'a>,
    callback_url: String,
}

impl Webhook {
    pub fn new(cx: &Context, config: &ResourceConfig) -> Result<Self> {
        let [url, secret] =
            [&config.url, &config.secret].map(|s| s.as_ref().map_or("", Secret::expose));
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
        // Before the request, since the callback may overtake its answer.
        call.journal.begin(self.config.timeout()).await?;
        let message = Message {
            id: call.id,
            name: &format!("resource.{}", call.action.outward()),
            timestamp: self.cx.now(),
            data: Data { call, callback_url: call.journal.callback_url(&call.version)? },
        };
        let limit = ANSWER_WITHIN.min(self.config.timeout());
        let answer = message.send(&self.cx, &self.url, &self.secret, limit).await?;
        match answer.status {
            202 => Ok(Reply::Later),
            200..300 if !answer.body.trim_ascii_start().starts_with(b"{") => {
                Ok(Reply::Done(Default::default()))
            }
            200..300 => (Answer::parse(&answer.body))
                .map_err(|problem| Failure::permanent(format!("cannot read the answer: {problem}")))
                .and_then(Answer::into_report)
                .map(Reply::Done),
            408 | 429 | 500.. => Err(Failure::transient(answer.summary())),
            _ => Err(Failure::permanent(answer.summary())),
        }
    }
}
