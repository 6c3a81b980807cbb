//! Webhooks and their deliveries.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::paging::{Page, Paging};
use webhooks::{Delivery, DeliveryStatus, Webhook, WebhookSettings};

use crate::ui::labels::{Badged, Dated};
use crate::visit::{Outcome, Visit, act};

#[derive(Template)]
#[template(path = "console/webhooks.html")]
struct WebhooksPage<'a> {
    v: &'a Visit,
    /// Each with its trouble.
    webhooks: Vec<(Webhook, Option<String>)>,
    next_cursor: Option<String>,
    /// With its secret, which is shown this once.
    created: Option<Webhook>,
}

#[derive(Template)]
#[template(path = "console/webhook.html")]
struct WebhookPage<'a> {
    v: &'a Visit,
    webhook: &'a Webhook,
    deliveries: Page<Delivery>,
}

fn last_answer(delivery: &Delivery) -> Option<String> {
    let attempt = delivery.attempts.last()?;
    attempt.error.clone().or(attempt.status.map(|status| format!("Answered {status}")))
}

/// Why the newest delivery that has been tried did not arrive.
pub async fn trouble(v: &Visit, webhook: &Webhook) -> Result<Option<String>> {
    let (cx, recent) = (&v.services().cx, Paging::first(50));
    let deliveries = webhooks::deliveries(cx, &v.actor, webhook.id, None, &recent).await?.items;
    let tried = deliveries.iter().find(|delivery| webhook.enabled && !delivery.attempts.is_empty());
    Ok(tried.filter(|delivery| delivery.status != DeliveryStatus::Delivered).and_then(last_answer))
}

pub async fn list(mut v: Visit) -> Result<Response> {
    let mut created = None;
    act!(v, async {
        if v.action() == "add" {
            let new = WebhookSettings { enabled: None, ..settings(&v) };
            created = Some(webhooks::create(&v.services().cx, &v.actor, new, &v.once()?).await?);
        }
        Ok(Outcome::Stay)
    });
    let Page { items, next_cursor } =
        webhooks::list(&v.services().cx, &v.actor, &v.paging()?).await?;
    let mut webhooks = Vec::new();
    for webhook in items {
        let cause = trouble(&v, &webhook).await?;
        webhooks.push((webhook, cause));
    }
    v.page("Webhooks", &WebhooksPage { v: &v, webhooks, next_cursor, created })?.show()
}

pub async fn one(mut v: Visit) -> Result<Response> {
    act!(v, change(&v));
    let (cx, status) = (&v.services().cx, v.query.parse("status")?);
    let webhook = webhooks::get(cx, &v.actor, v.id()?).await?;
    let deliveries = webhooks::deliveries(cx, &v.actor, webhook.id, status, &v.paging()?).await?;
    let title = webhook.description.as_ref().unwrap_or(&webhook.url);
    v.page(title, &WebhookPage { v: &v, webhook: &webhook, deliveries })?
        .under("Webhooks", "/webhooks")
        .show()
}

fn settings(v: &Visit) -> WebhookSettings {
    WebhookSettings {
        url: Some(v.posted.text("url").trim().to_owned()),
        description: Some(v.posted.text("description").to_owned()),
        events: Some(v.posted.lines("events")),
        enabled: Some(v.posted.has("enabled")),
        secret: None,
    }
}

async fn change(v: &Visit) -> Result<Outcome> {
    let (cx, actor, id) = (&v.services().cx, &v.actor, v.id()?);
    match v.action() {
        "save" => {
            webhooks::update(cx, actor, id, settings(v)).await.map(|_| Outcome::Done("saved"))
        }
        "replay" => {
            webhooks::replay(cx, actor, id, v.posted.id()?).await.map(|_| Outcome::Done("queued"))
        }
        "remove" => webhooks::delete(cx, actor, id)
            .await
            .map(|()| Outcome::DoneAt(v.at("/webhooks"), "removed")),
        _ => Ok(Outcome::Stay),
    }
}
