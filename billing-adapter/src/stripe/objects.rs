//! Stripe's objects, with only the fields that Tenantry reads.
//!
//! A field whose shape depends on the API version, or on whether it was expanded, is kept as JSON
//! and read through a method. An unexpected shape then never makes a whole response unreadable.

use foundation::TenantId;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The metadata key under which a customer or a subscription has its tenant's id.
pub const TENANT_KEY: &str = "tenant_id";

/// One page of a list.
#[derive(Deserialize)]
pub struct List<T> {
    pub data: Vec<T>,
    #[serde(default)]
    pub has_more: bool,
}

/// An object in a list. The id of the last object on a page is the cursor for the next page.
pub trait HasId {
    fn id(&self) -> &str;
}

macro_rules! impl_has_id {
    ($($object:ty),+) => {$(
        impl HasId for $object {
            fn id(&self) -> &str {
                &self.id
            }
        }
    )+};
}

impl_has_id!(Customer, Subscription, Meter, MeterEventSummary);

#[derive(Default, Deserialize)]
pub struct Metadata(Value);

impl Metadata {
    pub fn names_tenant(&self, tenant: TenantId) -> bool {
        self.0[TENANT_KEY] == tenant.to_string()
    }
}

#[derive(Deserialize)]
pub struct Customer {
    pub id: String,
    pub name: Option<String>,
    #[serde(default)]
    pub metadata: Metadata,
}

/// A subscription's status. It is stored and shown in Stripe's spelling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SubscriptionStatus {
    Trialing,
    Active,
    /// The first invoice has not been paid yet.
    Incomplete,
    /// The first invoice was not paid in time, and the subscription has ended.
    IncompleteExpired,
    PastDue,
    /// Stripe has given up retrying the payment, but keeps the subscription.
    Unpaid,
    Paused,
    Canceled,
    /// A status that Stripe has added since this was written.
    #[serde(untagged)]
    Other(String),
}

impl SubscriptionStatus {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Trialing => "trialing",
            Self::Active => "active",
            Self::Incomplete => "incomplete",
            Self::IncompleteExpired => "incomplete_expired",
            Self::PastDue => "past_due",
            Self::Unpaid => "unpaid",
            Self::Paused => "paused",
            Self::Canceled => "canceled",
            Self::Other(status) => status,
        }
    }

    /// Whether the status is final, so that the subscription will never bill again.
    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Canceled | Self::IncompleteExpired)
    }
}

#[derive(Deserialize)]
pub struct Subscription {
    pub id: String,
    pub status: SubscriptionStatus,
    #[serde(default)]
    pub metadata: Metadata,
    pub items: List<SubscriptionItem>,
    /// Older API versions have this field here, and newer ones have it on each item.
    pub current_period_end: Option<i64>,
    pub default_payment_method: Option<String>,
    #[serde(default)]
    pub latest_invoice: Invoice,
}

impl Subscription {
    /// Whether the subscription has not ended. It may still be unpaid.
    pub fn is_live(&self) -> bool {
        !self.status.has_ended()
    }

    /// Whether the current period has been paid for. The status alone does not say so, because a
    /// renewed subscription is `active` before its invoice has been charged.
    pub fn is_paid(&self) -> bool {
        self.status == SubscriptionStatus::Active && self.latest_invoice.has_status("paid")
    }

    /// The id of the latest invoice, if it is a draft that Stripe will not finalize by itself.
    /// Stripe keeps creating invoices for an `unpaid` subscription, but leaves them as drafts.
    pub fn unfinalized_invoice(&self) -> Option<&str> {
        if self.status == SubscriptionStatus::Unpaid && self.latest_invoice.has_status("draft") {
            return self.latest_invoice.id();
        }
        None
    }

    /// The ids of the prices of all items.
    pub fn price_ids(&self) -> impl Iterator<Item = &str> {
        self.items.data.iter().map(|item| item.price.id())
    }
}

/// An invoice. Unless the request asked to expand it, it is only an id, and has no fields.
#[derive(Default, Deserialize)]
pub struct Invoice(Value);

impl Invoice {
    fn id(&self) -> Option<&str> {
        self.0["id"].as_str()
    }

    fn has_status(&self, status: &str) -> bool {
        self.0["status"] == status
    }

    /// Stripe's page for paying the invoice, if the invoice is open.
    pub fn payment_url(&self) -> Option<String> {
        if !self.has_status("open") {
            return None;
        }
        self.0["hosted_invoice_url"].as_str().map(str::to_owned)
    }
}

#[derive(Deserialize)]
pub struct SubscriptionItem {
    pub id: String,
    #[serde(default)]
    pub price: Price,
    /// A metered item has no quantity.
    pub quantity: Option<u64>,
    pub current_period_end: Option<i64>,
}

/// A price object, or only its id.
#[derive(Default, Deserialize)]
pub struct Price(Value);

impl Price {
    pub fn id(&self) -> &str {
        self.0["id"].as_str().or(self.0.as_str()).unwrap_or_default()
    }

    pub fn is_active(&self) -> bool {
        self.0["active"] == true
    }

    pub fn is_metered(&self) -> bool {
        self.0["recurring"]["usage_type"] == "metered"
    }

    pub fn is_free(&self) -> bool {
        self.0["unit_amount"] == 0
    }

    /// How often the price is billed, such as `month`. A one-time price has no interval.
    pub fn interval(&self) -> Option<&str> {
        self.0["recurring"]["interval"].as_str()
    }
}

#[derive(Deserialize)]
pub struct Meter {
    pub id: String,
    pub event_name: String,
    #[serde(flatten)]
    settings: Value,
}

impl Meter {
    /// Whether the meter is set up to add each of Tenantry's events to its total. A setting that
    /// is missing from the response is assumed to be right.
    pub fn sums_our_events(&self) -> bool {
        let has = |path, wanted: &str| {
            self.settings.pointer(path).is_none_or(|setting| setting == wanted)
        };
        has("/status", "active")
            && has("/default_aggregation/formula", "sum")
            && has("/customer_mapping/event_payload_key", "stripe_customer_id")
            && has("/value_settings/event_payload_key", "value")
            && self.settings["event_time_window"].is_null()
    }
}

/// A meter's total for one customer and one period of time.
#[derive(Deserialize)]
pub struct MeterEventSummary {
    pub id: String,
    pub aggregated_value: f64,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_status_keeps_stripes_spelling_even_if_it_is_unknown() {
        let known = "trialing active incomplete incomplete_expired past_due unpaid paused canceled";
        for text in known.split(' ').chain(["added_later"]) {
            let status: SubscriptionStatus = serde_json::from_value(json!(text)).unwrap();
            assert_eq!(matches!(status, SubscriptionStatus::Other(_)), text == "added_later");
            assert_eq!(status.as_str(), text);
            assert_eq!(json!(status), json!(text));
        }
    }
}
