//! The SQL of `webhooks` and `webhook_deliveries`.

use chrono::TimeDelta;
use foundation::db::{Args, Db, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, Result};

use crate::{Delivery, DeliveryId, DeliveryStatus, Webhook, WebhookId};

const DELIVERIES_KEPT: TimeDelta = TimeDelta::days(30);
const BY_ID: &str = "SELECT * FROM webhooks WHERE id = $1";
const DELIVERY: &str = "SELECT * FROM webhook_deliveries WHERE id = $1";

pub async fn all(db: &impl Read) -> Result<Vec<Webhook>> {
    db.all("SELECT * FROM webhooks ORDER BY created_at, id", &[]).await
}

pub async fn find(db: &impl Read, id: WebhookId) -> Result<Webhook> {
    db.optional(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("webhook"))
}

pub async fn lock(tx: &mut Tx, id: WebhookId) -> Result<Webhook> {
    tx.lock(BY_ID, &[&id]).await?.ok_or_else(|| Error::not_found("webhook"))
}

pub async fn save(tx: &mut Tx, webhook: &Webhook) -> Result<()> {
    let sql =
        "INSERT INTO webhooks (id, created_at, url, description, events, enabled, sealed_secret)
               VALUES ($1, $2, $3, $4, $5, $6, $7)
               ON CONFLICT (id) DO UPDATE
               SET url = $3, description = $4, events = $5, enabled = $6, sealed_secret = $7";
    let Webhook { id, created_at, url, description, events, enabled, sealed_secret, .. } = webhook;
    tx.execute(sql, &[id, created_at, url, description, events, enabled, sealed_secret])
        .await
        .map(drop)
}

/// Its deliveries go with it.
pub async fn delete(tx: &mut Tx, id: WebhookId) -> Result<()> {
    tx.execute("DELETE FROM webhooks WHERE id = $1", &[&id]).await.map(drop)
}

pub async fn find_delivery(db: &Db, id: DeliveryId) -> Result<Option<Delivery>> {
    db.optional(DELIVERY, &[&id]).await
}

pub async fn lock_delivery(tx: &mut Tx, id: DeliveryId) -> Result<Option<Delivery>> {
    tx.lock(DELIVERY, &[&id]).await
}

pub async fn deliveries(
    db: &Db,
    of: WebhookId,
    status: Option<DeliveryStatus>,
    paging: &Paging,
) -> Result<Page<Delivery>> {
    let query = Query::new("SELECT * FROM webhook_deliveries")
        .filter("webhook_id = ?", Some(of))
        .filter("status = ?", status);
    paging.newest_first(db, query, |delivery: &Delivery| (delivery.created_at, delivery.id)).await
}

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
        &delivery.series,
        &delivery.attempts,
        &delivery.next_attempt_at,
        &(tx.now() + DELIVERIES_KEPT),
    ];
    tx.execute(sql, args).await.map(drop)
}
