//! The SQL of the `webhooks` and `webhook_deliveries` tables.

use chrono::TimeDelta;
use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Context, Error, Result};

use crate::{Delivery, DeliveryId, DeliveryStatus, Webhook, WebhookId};

/// How long a delivery is kept after its latest change.
const DELIVERY_RETENTION: TimeDelta = TimeDelta::days(30);
const WEBHOOK_BY_ID: &str = "SELECT * FROM webhooks WHERE id = $1";
const DELIVERY_BY_ID: &str = "SELECT * FROM webhook_deliveries WHERE id = $1";

pub async fn all(db: &impl Read) -> Result<Vec<Webhook>> {
    db.all("SELECT * FROM webhooks ORDER BY created_at, id", &[]).await
}

pub async fn find(db: &impl Read, id: WebhookId) -> Result<Webhook> {
    db.optional(WEBHOOK_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("webhook"))
}

pub async fn lock(tx: &mut Tx, id: WebhookId) -> Result<Webhook> {
    tx.lock(WEBHOOK_BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("webhook"))
}

/// Inserts or updates the webhook.
pub async fn save(tx: &mut Tx, webhook: &Webhook) -> Result<()> {
    let sql = "INSERT INTO webhooks (id, created_at, url, description, events, enabled,
                                     sealed_secret)
               VALUES ($1, $2, $3, $4, $5, $6, $7)
               ON CONFLICT (id) DO UPDATE
               SET url = $3, description = $4, events = $5, enabled = $6, sealed_secret = $7";
    let args: Args<'_> = &[
        &webhook.id,
        &webhook.created_at,
        &webhook.url,
        &webhook.description,
        &webhook.events,
        &webhook.enabled,
        &webhook.sealed_secret,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

/// A foreign key deletes the webhook's deliveries too.
pub async fn delete(tx: &mut Tx, id: WebhookId) -> Result<()> {
    tx.execute("DELETE FROM webhooks WHERE id = $1", &[&id]).await?;
    Ok(())
}

pub async fn find_delivery(db: &Db, id: DeliveryId) -> Result<Option<Delivery>> {
    db.optional(DELIVERY_BY_ID, &[&id]).await
}

pub async fn lock_delivery(tx: &mut Tx, id: DeliveryId) -> Result<Option<Delivery>> {
    tx.lock(DELIVERY_BY_ID, &[&id]).await
}

pub async fn deliveries(
    db: &Db,
    webhook_id: WebhookId,
    status: Option<DeliveryStatus>,
    paging: &Paging,
) -> Result<Page<Delivery>> {
    let query = Query::new("SELECT * FROM webhook_deliveries")
        .filter("webhook_id = ?", Some(webhook_id))
        .filter("status = ?", status);
    paging.newest_first(db, query, |delivery: &Delivery| (delivery.created_at, delivery.id)).await
}

/// Inserts or updates the delivery.
pub async fn save_delivery(tx: &mut Tx, delivery: &Delivery) -> Result<()> {
    let sql = "INSERT INTO webhook_deliveries (id, webhook_id, event_id, event_type, created_at,
                                               status, series, attempts, next_attempt_at,
                                               expires_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
               ON CONFLICT (id) DO UPDATE
               SET status = $6, series = $7, attempts = $8, next_attempt_at = $9, expires_at = $10";
    let args: Args<'_> = &[
        &delivery.id,
        &delivery.webhook_id,
        &delivery.event_id,
        &delivery.event_type,
        &delivery.created_at,
        &delivery.status,
        &delivery.generation,
        &delivery.attempts,
        &delivery.next_attempt_at,
        &(tx.now() + DELIVERY_RETENTION),
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

/// Deletes the deliveries that have not changed for 30 days.
pub async fn sweep(cx: &Context) -> Result<()> {
    cx.db.sweep("webhook_deliveries", "id").await
}
