//! The client of Stripe's API. Requests come from the typed builders, which are generated from its
//! description; answers are read into small structs that accept any API version.

mod breaker;
mod error;
mod objects;
mod request;

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use foundation::metrics::METRICS;
use foundation::{Result, egress};
use governor::{DefaultDirectRateLimiter, Quota};
use serde::de::DeserializeOwned;
use stripe_billing::billing_meter::ListBillingMeter;
use stripe_billing::subscription::{ListSubscription, ListSubscriptionStatus};
use stripe_client_core::StripeRequest;
use stripe_core::customer::ListCustomer;

pub use error::Fault;
pub use objects::{Customer, Item, Listed, Meter, Subscription, Summary, TENANT_KEY, is_metered};
pub use request::{Frozen, Request, Subject};

use self::breaker::Breaker;
use self::objects::List;
use crate::BillingConfig;

const ANSWER_WITHIN: Duration = Duration::from_secs(30);
const METER_TRUSTED_FOR: Duration = Duration::from_secs(60);
const PROBE_WITHIN: Duration = Duration::from_secs(8);
const MAX_ANSWER_BYTES: usize = 16 * 1024 * 1024;

pub struct Stripe {
    http: reqwest::Client,
    base: String,
    key: String,
    limiter: DefaultDirectRateLimiter,
    breaker: Breaker,
    good_meters: Mutex<HashMap<String, Instant>>,
}

impl Stripe {
    pub fn is_down(&self) -> bool {
        self.breaker.is_open()
    }

    pub fn new(config: &BillingConfig) -> Result<Self> {
        let base = config.api_base.as_ref().map_or("https://api.stripe.com", |url| url.as_str());
        let http = foundation::egress::client_for(base)
            .user_agent(concat!("Tenantry/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(PROBE_WITHIN);
        // Without a burst, so that no one second exceeds the limit.
        let quota =
            Quota::per_second(config.requests_per_second).allow_burst(std::num::NonZeroU32::MIN);
        Ok(Self {
            http: http.build().context("cannot make the client for Stripe")?,
            base: format!("{}/v1", base.trim_end_matches('/').trim_end_matches("/v1")),
            key: config.api_key.as_ref().map_or("", |key| key.expose()).to_owned(),
            limiter: DefaultDirectRateLimiter::direct(quota),
            breaker: Breaker::default(),
            good_meters: Mutex::default(),
        })
    }

    pub fn require_closed_circuit(&self) -> Result<(), Fault> {
        if self.breaker.is_open() { Err(Fault::CircuitOpen) } else { Ok(()) }
    }

    /// Asks an unreachable Stripe for something small, if it is time. Gives whether it is back.
    pub async fn probe(&self) -> bool {
        if self.breaker.is_probe_due() {
            let request = Request::of(&ListCustomer::new().limit(1));
            self.transmit::<serde::de::IgnoredAny>(&request, PROBE_WITHIN).await.ok();
        }
        self.breaker.has_recovered()
    }

    /// For a request that does the same however often it is made.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: &impl StripeRequest,
    ) -> Result<T, Fault> {
        self.send(&Request::of(request)).await
    }

    pub async fn send<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Fault> {
        self.require_closed_circuit()?;
        self.limiter.until_ready().await;
        self.transmit(request, ANSWER_WITHIN).await
    }

    /// Every page of a list. `page` makes the request for what follows an id.
    pub async fn list<T: DeserializeOwned + Listed, R: StripeRequest>(
        &self,
        page: impl Fn(Option<String>) -> R,
    ) -> Result<Vec<T>, Fault> {
        let mut all: Vec<T> = Vec::new();
        loop {
            let request = Request::of(&page(all.last().map(|last| last.id().to_owned())));
            let List { data, has_more } = self.send(&request).await?;
            let is_last = !has_more || data.is_empty();
            all.extend(data);
            if is_last {
                return Ok(all);
            }
        }
    }

    /// A customer's subscriptions, those that have ended too, newest first.
    pub async fn subscriptions(&self, customer: &str) -> Result<Vec<Subscription>, Fault> {
        let page = |after: Option<String>| {
            let list =
                ListSubscription::new().customer(customer).status(ListSubscriptionStatus::All);
            let list = list.limit(100).expand(vec!["data.latest_invoice".to_owned()]);
            after.into_iter().fold(list, ListSubscription::starting_after)
        };
        self.list(page).await
    }

    /// Makes a draft payable, and gives its page. An invoice with nothing to pay has none.
    pub async fn finalize(&self, invoice: &str) -> Result<Option<String>, Fault> {
        let request = Request::act(&format!("/invoices/{invoice}/finalize"));
        Ok(objects::open_page(&self.send(&request).await?))
    }

    pub async fn price(&self, id: &str) -> Result<serde_json::Value, Fault> {
        let id: String = url::form_urlencoded::byte_serialize(id.as_bytes()).collect();
        self.send(&Request::read(&format!("/prices/{id}"))).await
    }

    pub async fn meters(&self) -> Result<Vec<Meter>, Fault> {
        let page = |after: Option<String>| {
            let list = ListBillingMeter::new().limit(100);
            after.into_iter().fold(list, ListBillingMeter::starting_after)
        };
        self.list(page).await
    }

    /// Stripe may take an event with a 200, and drop it later. A key that may not read meters is
    /// given the benefit of the doubt.
    pub async fn counts(&self, event_name: &str) -> Result<bool, Fault> {
        let good = || self.good_meters.lock().unwrap_or_else(PoisonError::into_inner);
        if good().get(event_name).is_some_and(|at| at.elapsed() < METER_TRUSTED_FOR) {
            return Ok(true);
        }
        let is_good = match self.meters().await {
            Err(Fault::Refused(_)) => true,
            all => all?.iter().any(|m| m.event_name == event_name && m.counts_our_events()),
        };
        good().retain(|_, at| at.elapsed() < METER_TRUSTED_FOR);
        good().extend(is_good.then(|| (event_name.to_owned(), Instant::now())));
        Ok(is_good)
    }

    async fn transmit<T: DeserializeOwned>(
        &self,
        request: &Request,
        limit: Duration,
    ) -> Result<T, Fault> {
        let exchange = async {
            let sent = request
                .prepare(&self.http, &self.base)
                .bearer_auth(&self.key)
                .timeout(limit)
                .send();
            let response = sent.await.map_err(|error| match error.is_connect() {
                true => Fault::NotSent(egress::explain(error)),
                false => Fault::Unanswered(egress::explain(error)),
            })?;
            let (status, advice) =
                (response.status(), response.headers().get("stripe-should-retry").cloned());
            let body = egress::read(response, MAX_ANSWER_BYTES).await.map_err(Fault::Unanswered)?;
            if !status.is_success() {
                return Err(Fault::of(
                    status.as_u16(),
                    advice.map(|advice| advice == "true"),
                    &body,
                ));
            }
            serde_json::from_slice(&body)
                .map_err(|e| Fault::Unanswered(format!("unreadable answer: {e}")))
        };
        let result = METRICS.call("stripe", exchange, Result::is_ok).await;
        self.breaker.note(result.as_ref().err().is_some_and(Fault::is_outage));
        result
    }
}
