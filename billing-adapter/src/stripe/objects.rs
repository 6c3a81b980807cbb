//! The few fields of Stripe's objects that we read.

use foundation::TenantId;
use serde::Deserialize;
use serde_json::Value;

/// The key of our metadata.
pub const TENANT_KEY: &str = "tenant_id";

#[derive(Deserialize)]
pub struct List<T> {
    pub data: Vec<T>,
    #[serde(default)]
    pub has_more: bool,
}

pub trait Listed {
    fn id(&self) -> &str;
}

macro_rules! listed {
    ($($object:ty),+) => {$(
        impl Listed for $object {
            fn id(&self) -> &str {
                &self.id
            }
        }
    )+};
}

listed!(Customer, Subscription, Meter, Summary);

#[derive(Default, Deserialize)]
pub struct Metadata(Value);

impl Metadata {
    pub fn is_for(&self, tenant: TenantId) -> bool {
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

#[derive(Deserialize)]
pub struct Subscription {
    pub id: String,
    /// Text, since Stripe adds statuses.
    pub status: String,
    #[serde(default)]
    pub metadata: Metadata,
    pub items: List<Item>,
    /// Where older API versions have it.
    pub current_period_end: Option<i64>,
    pub default_payment_method: Option<String>,
    /// An id or, if expanded, the invoice.
    #[serde(default)]
    latest_invoice: Value,
}

impl Subscription {
    pub fn is_live(&self) -> bool {
        !matches!(self.status.as_str(), "canceled" | "incomplete_expired")
    }

    /// A renewal is `active` before its invoice has been charged.
    pub fn is_paid(&self) -> bool {
        self.status == "active" && self.latest_invoice["status"] == "paid"
    }

    /// Stripe makes the invoices of an `unpaid` subscription, but leaves them drafts.
    pub fn withheld_invoice(&self) -> Option<&str> {
        let is_withheld = self.status == "unpaid" && self.latest_invoice["status"] == "draft";
        self.latest_invoice["id"].as_str().filter(|_| is_withheld)
    }

    pub fn open_invoice_url(&self) -> Option<String> {
        open_page(&self.latest_invoice)
    }
}

pub fn open_page(invoice: &Value) -> Option<String> {
    let url = invoice["hosted_invoice_url"].as_str();
    url.filter(|_| invoice["status"] == "open").map(str::to_owned)
}

#[derive(Deserialize)]
pub struct Item {
    pub id: String,
    #[serde(default)]
    price: Value,
    /// A metered item has none.
    pub quantity: Option<u64>,
    pub current_period_end: Option<i64>,
}

impl Item {
    pub fn price(&self) -> &str {
        self.price["id"].as_str().or(self.price.as_str()).unwrap_or_default()
    }

    pub fn is_metered(&self) -> bool {
        is_metered(&self.price)
    }

    pub fn is_free(&self) -> bool {
        self.price["unit_amount"] == 0
    }
}

pub fn is_metered(price: &Value) -> bool {
    price["recurring"]["usage_type"] == "metered"
}

#[derive(Deserialize)]
pub struct Meter {
    pub id: String,
    pub event_name: String,
    #[serde(flatten)]
    settings: Value,
}

impl Meter {
    /// Whether each of our events adds to its total.
    pub fn counts_our_events(&self) -> bool {
        let is = |path, wanted: &str| self.settings.pointer(path).is_none_or(|is| is == wanted);
        is("/status", "active")
            && is("/default_aggregation/formula", "sum")
            && is("/customer_mapping/event_payload_key", "stripe_customer_id")
            && is("/value_settings/event_payload_key", "value")
            && self.settings["event_time_window"].is_null()
    }
}

#[derive(Deserialize)]
pub struct Summary {
    pub id: String,
    pub aggregated_value: f64,
}
