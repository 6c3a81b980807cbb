//! The `[billing]` section of the config.

use std::num::NonZeroU32;

use chrono::TimeDelta;
use foundation::config::{Checker, Secret, Span};
use foundation::text_enum;
use serde::Deserialize;
use url::Url;

text_enum! {
    /// Who keeps the books. With `manual`, accounts are kept here and the operator invoices.
    ProviderKind {
        Manual = "manual",
        Stripe = "stripe",
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BillingConfig {
    pub provider: ProviderKind,
    pub(crate) api_key: Option<Secret>,
    pub(crate) webhook_secret: Option<Secret>,
    pub(crate) api_base: Option<Url>,
    pub(crate) requests_per_second: NonZeroU32,
    pub(crate) grace_period: Span,
    pub(crate) reconcile_every: Span,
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
    pub fn check(&mut self, checker: &mut Checker) {
        if self.provider == ProviderKind::Manual {
            return;
        }
        checker.secret("billing.webhook_secret", self.webhook_secret.as_mut());
        let is_given = self.api_key.is_some();
        match checker.secret("billing.api_key", self.api_key.as_mut()) {
            None if !is_given => checker.problem("billing.api_key", "is required for Stripe"),
            Some(key) if key.starts_with("pk_") || !key.chars().all(|c| c.is_ascii_graphic()) => {
                checker
                    .problem("billing.api_key", "must be a secret or restricted key: sk_… or rk_…");
            }
            _ => {}
        }
        if self.reconcile_every.0 < TimeDelta::seconds(1) {
            checker.problem("billing.reconcile_every", "must be at least 1s");
        }
    }
}
