//! Checks the Stripe key and the tiers' prices, for `tenantry doctor`. It only reads.

use foundation::Result;
use foundation::diagnosis::Diagnosis;
use serde_json::Value;
use tenants::Tiers;

use crate::stripe::{Request, Stripe, StripeError};
use crate::{BillingConfig, ProviderKind};

pub async fn diagnose(config: &BillingConfig, tiers: &Tiers) -> Result<Vec<Diagnosis>> {
    if config.provider == ProviderKind::Manual {
        return Ok(vec![Diagnosis::ok("billing", "manual; no provider is called")]);
    }
    let stripe = Stripe::new(config)?;
    if let Err(error) = stripe.send::<Value>(&Request::get("/customers?limit=1")).await {
        let advice = match error {
            StripeError::Rejected(_) => "set billing.api_key to a key that may write customers",
            _ => "let this host reach Stripe over HTTPS, and check billing.api_base",
        };
        return Ok(vec![Diagnosis::failed("billing", error, advice)]);
    }

    let mut diagnoses = vec![match config.webhook_secret {
        Some(_) => Diagnosis::ok("billing", "Stripe accepts the key"),
        None => Diagnosis::warning(
            "billing",
            "Stripe accepts the key, but cannot tell us of payments",
            "add a webhook at Stripe, and set billing.webhook_secret",
        ),
    }];
    for (name, tier) in tiers.iter() {
        if let Some(price) = &tier.price {
            diagnoses.push(diagnose_price(&stripe, format!("price of {name}"), price).await);
        }
    }
    Ok(diagnoses)
}

async fn diagnose_price(stripe: &Stripe, subject: String, id: &str) -> Diagnosis {
    let price = match stripe.price(id).await {
        Ok(price) => price,
        Err(error) => {
            let advice = "use the id of a price in the key's own mode, test or live; \
                          a restricted key must be allowed to read prices for this check";
            return Diagnosis::failed(subject, error, advice);
        }
    };
    if !price.is_active() {
        let advice = "unarchive it, or name another";
        return Diagnosis::failed(subject, format!("{id} is archived"), advice);
    }
    match price.interval() {
        Some(interval) => Diagnosis::ok(subject, format!("{id} recurs by the {interval}")),
        None => Diagnosis::failed(subject, format!("{id} is paid once"), "name a recurring price"),
    }
}
