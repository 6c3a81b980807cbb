//! The list of webhooks, and the page of one webhook with its deliveries.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::{Page, Paging};
use webhooks::{Delivery, DeliveryStatus, Webhook, WebhookSettings};

use crate::request::{AdminRequest, Outcome};
use crate::ui::format::FormatTime;
use crate::ui::{English, FormValues, HasBadge, Success};

#[derive(Template)]
#[template(path = "console/webhooks.html")]
struct WebhooksPage<'a> {
    request: &'a AdminRequest,
    /// Each webhook, with its [`latest_failure`].
    webhooks: Vec<(Webhook, Option<String>)>,
    next_cursor: Option<String>,
    /// The webhook that this request created. Its secret is shown only this once.
    created: Option<Webhook>,
}

#[derive(Template)]
#[template(path = "console/webhook.html")]
struct WebhookPage<'a> {
    request: &'a AdminRequest,
    webhook: &'a Webhook,
    deliveries: Page<Delivery>,
}

/// The error or the HTTP status of the delivery's last attempt.
fn last_result(delivery: &Delivery) -> Option<String> {
    let attempt = delivery.attempts.last()?;
    attempt.error.clone().or(attempt.status.map(|status| format!("Answered {status}")))
}

/// Why the webhook's newest attempted delivery failed. Returns `None` if that delivery arrived, or
/// if the webhook is disabled.
pub async fn latest_failure(request: &AdminRequest, webhook: &Webhook) -> Result<Option<String>> {
    if !webhook.enabled {
        return Ok(None);
    }
    let cx = &request.services().cx;
    let paging = Paging::first(50);
    let recent = webhooks::deliveries(cx, &request.actor, webhook.id, None, &paging).await?;
    match recent.items.iter().find(|delivery| !delivery.attempts.is_empty()) {
        Some(delivery) if delivery.status != DeliveryStatus::Delivered => Ok(last_result(delivery)),
        _ => Ok(None),
    }
}

pub async fn list(mut request: AdminRequest) -> Result<Response> {
    let mut created = None;
    let result = create(&request, &mut created).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let Page { items, next_cursor } =
        webhooks::list(&request.services().cx, &request.actor, &request.paging()?).await?;
    let mut webhooks = Vec::new();
    for webhook in items {
        let failure = latest_failure(&request, &webhook).await?;
        webhooks.push((webhook, failure));
    }
    let body = WebhooksPage { request: &request, webhooks, next_cursor, created };
    request.layout("Webhooks", &body)?.into_response()
}

async fn create(request: &AdminRequest, created: &mut Option<Webhook>) -> Result<Outcome> {
    if request.action() == "add" {
        let cx = &request.services().cx;
        // This form has no checkbox for `enabled`, so that setting takes its default.
        let settings = WebhookSettings { enabled: None, ..parse_settings(&request.form) };
        let idempotency = request.idempotency()?;
        *created = Some(webhooks::create(cx, &request.actor, settings, &idempotency).await?);
    }
    Ok(Outcome::ShowPage)
}

pub async fn show(mut request: AdminRequest) -> Result<Response> {
    let result = run_action(&request).await;
    if let Some(redirect) = request.finish_action(result)? {
        return Ok(redirect);
    }

    let cx = &request.services().cx;
    let actor = &request.actor;
    let status = request.query.choice("status")?;
    let webhook = webhooks::get(cx, actor, request.path_id()?).await?;
    let deliveries =
        webhooks::deliveries(cx, actor, webhook.id, status, &request.paging()?).await?;

    let title = webhook.description.as_ref().unwrap_or(&webhook.url);
    let body = WebhookPage { request: &request, webhook: &webhook, deliveries };
    request.layout(title, &body)?.with_parent(English("Webhooks"), "/webhooks").into_response()
}

async fn run_action(request: &AdminRequest) -> Result<Outcome> {
    let cx = &request.services().cx;
    let actor = &request.actor;
    let webhook_id = request.path_id()?;
    match request.action() {
        "save" => {
            webhooks::update(cx, actor, webhook_id, parse_settings(&request.form)).await?;
            Ok(Outcome::Reload(Success::Saved))
        }
        "replay" => {
            webhooks::replay(cx, actor, webhook_id, request.form.id()?).await?;
            Ok(Outcome::Reload(Success::Queued))
        }
        "remove" => {
            webhooks::delete(cx, actor, webhook_id).await?;
            Ok(Outcome::RedirectWith(request.route_to("/webhooks"), Success::Removed))
        }
        _ => Ok(Outcome::ShowPage),
    }
}

fn parse_settings(form: &FormValues) -> WebhookSettings {
    WebhookSettings {
        url: Some(form.text("url").trim().to_owned()),
        description: Some(form.text("description").to_owned()),
        events: Some(form.lines("events")),
        enabled: Some(form.has("enabled")),
        secret: None,
    }
}
