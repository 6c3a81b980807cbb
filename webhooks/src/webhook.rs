//! A webhook endpoint, and the validation of its settings.

use foundation::db::Json;
use foundation::{Context, DateTime, Error, FieldProblem, Invalid, Result, id_type, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::SigningSecret;

const MAX_EVENT_TYPES: usize = 200;
const MAX_EVENT_TYPE_CHARS: usize = 100;
const MAX_URL_CHARS: usize = 2000;

id_type!(WebhookId);

/// An endpoint that Tenantry sends events to.
#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct Webhook {
    pub id: WebhookId,
    pub url: String,
    pub description: Option<String>,
    /// The event types to send, such as `tenant.created` or `tenant.*`. If this is empty, all
    /// events are sent.
    #[schema(value_type = Vec<String>)]
    pub events: Json<Vec<String>>,
    pub enabled: bool,
    /// The secret that requests are signed with. It is returned only when the webhook is created.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    #[serde(skip)]
    pub(crate) sealed_secret: Vec<u8>,
    pub created_at: DateTime,
}

/// To create a webhook, `url` is required. An update changes only the fields that it contains.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookSettings {
    pub url: Option<String>,
    pub description: Option<String>,
    pub events: Option<Vec<String>>,
    pub enabled: Option<bool>,
    /// The signing secret: `whsec_`, followed by 24 to 64 bytes in Base64. By default, a new
    /// webhook gets a random secret.
    pub secret: Option<String>,
}

impl Webhook {
    /// Validates the settings of a new webhook. The caller saves it.
    pub(crate) fn new(cx: &Context, mut settings: WebhookSettings) -> Result<Self> {
        if settings.url.is_none() {
            return Err(Error::invalid("url", FieldProblem::Required));
        }
        if settings.secret.is_none() {
            settings.secret = Some(SigningSecret::generate());
        }
        let mut webhook = Self {
            id: WebhookId::random(),
            url: String::new(),
            description: None,
            events: Json::default(),
            enabled: true,
            secret: None,
            sealed_secret: Vec::new(),
            created_at: cx.now(),
        };
        webhook.apply(cx, settings)?;
        Ok(webhook)
    }

    /// Validates and applies the settings that are present. The error lists every invalid field.
    pub(crate) fn apply(&mut self, cx: &Context, settings: WebhookSettings) -> Result<()> {
        let mut invalid = Invalid::default();
        if let Some(url) = settings.url
            && let Some(url) = invalid.check("url", check_url(cx, &url))
        {
            self.url = url;
        }
        if settings.description.is_some() {
            // A blank description removes the current one.
            let description = text::non_blank(&settings.description).map(text::validate_name);
            self.description = invalid.optional("description", description);
        }
        if let Some(patterns) = settings.events
            && let Some(patterns) = invalid.check("events", check_event_patterns(patterns))
        {
            self.events = Json(patterns);
        }
        if let Some(secret) = settings.secret
            && invalid.check("secret", check_secret(&secret)).is_some()
        {
            self.sealed_secret = cx.data_key.seal(&self.sealing_purpose(), &secret)?;
        }
        if let Some(enabled) = settings.enabled {
            self.enabled = enabled;
        }
        invalid.finish(Some(()))
    }

    pub(crate) fn subscribes_to(&self, event_type: &str) -> bool {
        self.events.is_empty() || self.events.iter().any(|pattern| matches(pattern, event_type))
    }

    pub(crate) fn open_secret(&self, cx: &Context) -> Result<String> {
        cx.data_key.open(&self.sealing_purpose(), &self.sealed_secret)
    }

    fn sealing_purpose(&self) -> String {
        format!("secret of the webhook {}", self.id)
    }
}

/// A pattern is an event type, or a prefix of event types that is followed by `*`.
fn matches(pattern: &str, event_type: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => event_type.starts_with(prefix),
        None => pattern == event_type,
    }
}

fn check_url(cx: &Context, url: &str) -> Result<String, FieldProblem> {
    let url = text::validate_line(url, MAX_URL_CHARS)?;
    Ok(cx.egress.check(&url)?.into())
}

fn check_secret(secret: &str) -> Result<SigningSecret, FieldProblem> {
    SigningSecret::parse(secret).map_err(FieldProblem::Other)
}

fn check_event_patterns(patterns: Vec<String>) -> Result<Vec<String>, FieldProblem> {
    if patterns.len() > MAX_EVENT_TYPES || !patterns.iter().all(|pattern| is_pattern(pattern)) {
        return Err(FieldProblem::Other(format!(
            "must be at most {MAX_EVENT_TYPES} types such as tenant.created or user.*"
        )));
    }
    Ok(patterns)
}

fn is_pattern(text: &str) -> bool {
    let without_wildcard = text.strip_suffix('*').unwrap_or(text);
    !text.is_empty()
        && without_wildcard.len() <= MAX_EVENT_TYPE_CHARS
        && without_wildcard.chars().all(|c| matches!(c, 'a'..='z' | '_' | '.'))
}
