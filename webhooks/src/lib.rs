//! Outgoing webhooks: the endpoints that hear of events, and what has been sent to them.

pub mod api;
mod delivery;
mod message;
mod store;

use foundation::db::Json;
use foundation::idempotency::Idempotency;
use foundation::paging::{Page, Paging};
use foundation::{Actor, Context, DateTime, Error, Invalid, Result, TenantId, id_type, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use delivery::{Delivery, DeliveryId, DeliveryStatus, register};
pub use message::{Message, SigningSecret};

const MAX_WEBHOOKS: usize = 100;
const MAX_EVENT_TYPES: usize = 200;
const MAX_URL_CHARS: usize = 2000;

id_type!(WebhookId);

#[derive(Serialize, sqlx::FromRow, ToSchema)]
pub struct Webhook {
    pub id: WebhookId,
    pub url: String,
    pub description: Option<String>,
    /// The types it hears of, such as `tenant.created` or `tenant.*`. Empty means all.
    #[schema(value_type = Vec<String>)]
    pub events: Json<Vec<String>>,
    pub enabled: bool,
    /// Only in the answer that creates it.
    #[sqlx(skip)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    #[serde(skip)]
    sealed_secret: Vec<u8>,
    pub created_at: DateTime,
}

/// For a new webhook `url` is required. In a change, a field that is absent stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookSettings {
    pub url: Option<String>,
    pub description: Option<String>,
    pub events: Option<Vec<String>>,
    pub enabled: Option<bool>,
    /// `whsec_` and Base64. By default a new webhook gets a random one.
    pub secret: Option<String>,
}

foundation::events! {
    operator_only = true;

    WebhookCreated = "webhook.created" { tenant_id: Option<TenantId>, webhook_id: WebhookId }
    WebhookUpdated = "webhook.updated" {
        tenant_id: Option<TenantId>, webhook_id: WebhookId, enabled: bool,
    }
    WebhookDeleted = "webhook.deleted" { tenant_id: Option<TenantId>, webhook_id: WebhookId }
    DeliveryReplayed = "webhook.replayed" { tenant_id: Option<TenantId>, delivery_id: DeliveryId }
}

impl Webhook {
    fn hears(&self, event: &str) -> bool {
        let covers = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => event.starts_with(prefix),
            None => pattern == event,
        };
        self.enabled && (self.events.is_empty() || self.events.iter().any(covers))
    }

    fn purpose(&self) -> String {
        format!("secret of the webhook {}", self.id)
    }

    fn open_secret(&self, cx: &Context) -> Result<String> {
        cx.data_key.open(&self.purpose(), &self.sealed_secret)
    }

    fn apply(&mut self, cx: &Context, settings: WebhookSettings) -> Result<()> {
        let mut invalid = Invalid::default();
        let url = settings.url.map(|url| cx.egress.check(&text::line(&url, MAX_URL_CHARS)?));
        if let Some(url) = invalid.optional("url", url) {
            self.url = url.into();
        }
        if settings.description.is_some() {
            let description = text::filled(&settings.description).map(text::name);
            self.description = invalid.optional("description", description);
        }
        if let Some(events) = invalid.optional("events", settings.events.map(check_events)) {
            self.events = Json(events);
        }
        let secret = settings.secret.map(|secret| SigningSecret::parse(&secret).map(|_| secret));
        if let Some(secret) = invalid.optional("secret", secret) {
            self.sealed_secret = cx.data_key.seal(&self.purpose(), &secret)?;
        }
        self.enabled = settings.enabled.unwrap_or(self.enabled);
        invalid.finish(Some(()))
    }
}

fn check_events(patterns: Vec<String>) -> Result<Vec<String>, String> {
    let is_name =
        |name: &str| name.len() <= 100 && name.chars().all(|c| matches!(c, 'a'..='z' | '_' | '.'));
    let is_valid = |pattern: &String| {
        !pattern.is_empty() && is_name(pattern.strip_suffix('*').unwrap_or(pattern))
    };
    if patterns.len() > MAX_EVENT_TYPES || !patterns.iter().all(is_valid) {
        return Err(format!(
            "must be at most {MAX_EVENT_TYPES} types such as tenant.created or user.*"
        ));
    }
    Ok(patterns)
}

pub async fn create(
    cx: &Context,
    actor: &Actor,
    settings: WebhookSettings,
    idempotency: &Idempotency,
) -> Result<Webhook> {
    actor.require_system_admin()?;
    settings.url.as_ref().ok_or_else(|| Error::invalid("url", "is required"))?;
    let mut webhook = Webhook {
        id: WebhookId::random(),
        url: String::new(),
        description: None,
        events: Json::default(),
        enabled: true,
        secret: None,
        sealed_secret: Vec::new(),
        created_at: cx.now(),
    };
    let secret = settings.secret.clone().unwrap_or_else(SigningSecret::generate);
    webhook.apply(cx, WebhookSettings { secret: Some(secret), ..settings })?;

    let mut tx = cx.db.begin().await?;
    if let Some(earlier) = idempotency.claim(cx, &mut tx, actor, webhook.id.0).await? {
        webhook = store::find(&tx, WebhookId(earlier)).await?;
    } else if store::all(&tx).await?.len() >= MAX_WEBHOOKS {
        let detail = format!("There are {MAX_WEBHOOKS} webhooks already, which is the limit.");
        return Err(Error::conflict("too_many_webhooks", detail));
    } else {
        store::save(&mut tx, &webhook).await?;
        tx.record(actor, WebhookCreated { tenant_id: None, webhook_id: webhook.id }).await?;
        tx.commit().await?;
    }
    Ok(Webhook { secret: Some(webhook.open_secret(cx)?), ..webhook })
}

/// Webhooks, oldest first.
pub async fn list(cx: &Context, actor: &Actor, paging: &Paging) -> Result<Page<Webhook>> {
    actor.require_system_admin()?;
    paging.slice(store::all(&cx.db).await?, |webhook| (webhook.created_at, webhook.id))
}

pub async fn get(cx: &Context, actor: &Actor, id: WebhookId) -> Result<Webhook> {
    actor.require_system_admin()?;
    store::find(&cx.db, id).await
}

pub async fn update(
    cx: &Context,
    actor: &Actor,
    id: WebhookId,
    to: WebhookSettings,
) -> Result<Webhook> {
    actor.require_system_admin()?;
    let mut tx = cx.db.begin().await?;
    let mut webhook = store::lock(&mut tx, id).await?;
    webhook.apply(cx, to)?;
    store::save(&mut tx, &webhook).await?;
    tx.record(actor, WebhookUpdated { tenant_id: None, webhook_id: id, enabled: webhook.enabled })
        .await?;
    tx.commit().await.map(|()| webhook)
}

pub async fn delete(cx: &Context, actor: &Actor, id: WebhookId) -> Result<()> {
    actor.require_system_admin()?;
    let mut tx = cx.db.begin().await?;
    store::lock(&mut tx, id).await?;
    store::delete(&mut tx, id).await?;
    tx.record(actor, WebhookDeleted { tenant_id: None, webhook_id: id }).await?;
    tx.commit().await
}

/// A webhook's deliveries, newest first.
pub async fn deliveries(
    cx: &Context,
    actor: &Actor,
    of: WebhookId,
    status: Option<DeliveryStatus>,
    paging: &Paging,
) -> Result<Page<Delivery>> {
    get(cx, actor, of).await?;
    store::deliveries(&cx.db, of, status, paging).await
}

/// Sends the event again, now, with a whole new series of retries.
pub async fn replay(
    cx: &Context,
    actor: &Actor,
    of: WebhookId,
    id: DeliveryId,
) -> Result<Delivery> {
    if !get(cx, actor, of).await?.enabled {
        return Err(Error::conflict(
            "webhook_disabled",
            "The webhook is disabled. Enable it first.",
        ));
    }
    let mut tx = cx.db.begin().await?;
    let delivery = store::lock_delivery(&mut tx, id).await?.filter(|found| found.webhook_id == of);
    let mut delivery = delivery.ok_or_else(|| Error::not_found("delivery"))?;
    delivery.begin(&mut tx).await?;
    tx.record(actor, DeliveryReplayed { tenant_id: None, delivery_id: id }).await?;
    tx.commit().await.map(|()| delivery)
}

pub async fn sweep(cx: &Context) -> Result<()> {
    cx.db.sweep("webhook_deliveries", "id").await
}
