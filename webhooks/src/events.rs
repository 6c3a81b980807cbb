//! The audit events of changes to webhooks.

use foundation::TenantId;

use crate::{DeliveryId, WebhookId};

foundation::events! {
    operator_only = true;

    WebhookCreated = "webhook.created" { tenant_id: Option<TenantId>, webhook_id: WebhookId }
    WebhookUpdated = "webhook.updated" {
        tenant_id: Option<TenantId>, webhook_id: WebhookId, enabled: bool,
    }
    WebhookDeleted = "webhook.deleted" { tenant_id: Option<TenantId>, webhook_id: WebhookId }
    DeliveryReplayed = "webhook.replayed" { tenant_id: Option<TenantId>, delivery_id: DeliveryId }
}
