//! The `[billing]` section of the config.

use std::num::NonZeroU32;

use chrono::TimeDelta;
use foundation::config::{Checker, Secret, Span};
use foundation::text_enum;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

text_enum! {
    /// The payment provider. With `manual`, Tenantry only stores accounts and usage, and the
    /// operator sends the invoices.
    ProviderKind {
        Manual = "manual",
        Stripe = "stripe",
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BillingConfig {
    /// The payment provider. With `manual`, Tenantry only stores accounts and usage, and you send
    /// the invoices
    pub provider: ProviderKind,
    /// Your secret or restricted API key at Stripe
    pub(crate) api_key: Option<Secret>,
    /// The signing secret of your webhook at Stripe. Without it, only the periodic check notices
    /// changes at Stripe
    pub(crate) webhook_secret: Option<Secret>,
    /// A URL to call instead of Stripe's API, for tests
    pub(crate) api_base: Option<Url>,
    /// The most requests that each node sends to Stripe in a second
    pub(crate) requests_per_second: NonZeroU32,
    /// The time from a missed payment until the tenant is suspended
    pub(crate) grace_period: Span,
    /// How often each tenant is checked at Stripe, in case an event was lost. A tenant that is
    /// unpaid or not synced is checked at least hourly
    pub(crate) reconcile_every: Span,
    /// How long usage is collected before it is sent to Stripe
    pub(crate) usage_interval: Span,
}

impl Default for BillingConfig {
    fn default() -> Self {
        Self {
            provider: ProviderKind::Manual,
            api_key: None,
            webhook_secret: None,
            api_base: None,
            requests_per_second: const { NonZeroU32::new(20).unwrap() },
            grace_period: Span(TimeDelta::days(7)),
            reconcile_every: Span(TimeDelta::days(1)),
            usage_interval: Span(TimeDelta::seconds(15)),
        }
    }
}

impl BillingConfig {
    /// Loads the secrets, and reports each problem in the section to `checker`.
    pub fn check(&mut self, checker: &mut Checker) {
        if self.provider == ProviderKind::Manual {
            return;
        }
        checker.secret("billing.webhook_secret", self.webhook_secret.as_mut());
        if self.api_key.is_none() {
            checker.problem("billing.api_key", "is required for Stripe");
        } else if let Some(key) = checker.secret("billing.api_key", self.api_key.as_mut())
            && (key.starts_with("pk_") || !key.chars().all(|c| c.is_ascii_graphic()))
        {
            let problem = "must be a secret or restricted key: sk_… or rk_…";
            checker.problem("billing.api_key", problem);
        }
        if self.reconcile_every.0 < TimeDelta::seconds(1) {
            checker.problem("billing.reconcile_every", "must be at least 1s");
        }
    }
}
