//! The client for Stripe's API, with a rate limiter and a circuit breaker.
//!
//! Requests are made with the typed builders of `async-stripe`, which are generated from Stripe's
//! OpenAPI document. Responses are read into the small structs in [`objects`], which accept any API
//! version.

mod breaker;
mod error;
mod objects;
mod request;

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use foundation::metrics::METRICS;
use foundation::{Result, egress};
use governor::{DefaultDirectRateLimiter, Quota};
use serde::de::{DeserializeOwned, IgnoredAny};
use stripe_billing::billing_meter::ListBillingMeter;
use stripe_billing::subscription::{ListSubscription, ListSubscriptionStatus};
use stripe_client_core::StripeRequest;
use stripe_core::customer::ListCustomer;

pub use error::StripeError;
pub use objects::{
    Customer, Meter, MeterEventSummary, Price, Subscription, SubscriptionItem, SubscriptionStatus,
    TENANT_KEY,
};
pub use request::{NewObject, PendingRequest, Request};

use self::breaker::Breaker;
use self::objects::{HasId, Invoice, List};
use crate::BillingConfig;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
const METER_CACHE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_RESPONSE_BYTES: usize = 16 * 1024 * 1024;

pub struct Stripe {
    http: reqwest::Client,
    base_url: String,
    api_key: String,
    limiter: DefaultDirectRateLimiter,
    breaker: Breaker,
    /// The event names that were found to have a usable meter, each with the time of that check.
    usable_meters: Mutex<HashMap<String, Instant>>,
}

impl Stripe {
    pub fn new(config: &BillingConfig) -> Result<Self> {
        let base = config.api_base.as_ref().map_or("https://api.stripe.com", |url| url.as_str());
        let http = egress::client_for(base)
            .user_agent(concat!("Tenantry/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT);
        // Bursts are not allowed, so that the limit holds within every single second.
        let quota = Quota::per_second(config.requests_per_second).allow_burst(NonZeroU32::MIN);
        Ok(Self {
            http: http.build().context("cannot make the client for Stripe")?,
            base_url: format!("{}/v1", base.trim_end_matches('/').trim_end_matches("/v1")),
            api_key: config.api_key.as_ref().map_or("", |key| key.expose()).to_owned(),
            limiter: DefaultDirectRateLimiter::direct(quota),
            breaker: Breaker::default(),
            usable_meters: Mutex::default(),
        })
    }

    /// Whether the circuit breaker is open.
    pub fn is_down(&self) -> bool {
        self.breaker.is_open()
    }

    pub fn require_closed_circuit(&self) -> Result<(), StripeError> {
        if self.is_down() { Err(StripeError::CircuitOpen) } else { Ok(()) }
    }

    /// Sends a small request if the circuit is open and a probe is due. Returns true if the
    /// circuit has closed since the last call.
    pub async fn probe(&self) -> bool {
        if self.breaker.claim_probe() {
            let request = Request::from_builder(&ListCustomer::new().limit(1));
            // Only the breaker needs the outcome.
            self.send_and_record::<IgnoredAny>(&request, PROBE_TIMEOUT).await.ok();
        }
        self.breaker.take_recovery()
    }

    /// Sends a request with a new idempotency key, so use it only for a request that is safe to
    /// repeat. A request that is not must be stored first, as a [`PendingRequest`].
    pub async fn call<T: DeserializeOwned>(
        &self,
        builder: &impl StripeRequest,
    ) -> Result<T, StripeError> {
        self.send(&Request::from_builder(builder)).await
    }

    /// Sends a request once the rate limiter allows it, unless the circuit is open.
    pub async fn send<T: DeserializeOwned>(&self, request: &Request) -> Result<T, StripeError> {
        self.require_closed_circuit()?;
        self.limiter.until_ready().await;
        self.send_and_record(request, REQUEST_TIMEOUT).await
    }

    /// Reads every page of a list. `starting_after` is the builder's method of that name.
    pub async fn list<T: DeserializeOwned + HasId, R: StripeRequest + Clone>(
        &self,
        first_page: R,
        starting_after: fn(R, String) -> R,
    ) -> Result<Vec<T>, StripeError> {
        let mut all: Vec<T> = Vec::new();
        loop {
            let request = match all.last() {
                None => Request::from_builder(&first_page),
                Some(last) => {
                    Request::from_builder(&starting_after(first_page.clone(), last.id().to_owned()))
                }
            };
            let List { data, has_more } = self.send(&request).await?;
            let is_last_page = !has_more || data.is_empty();
            all.extend(data);
            if is_last_page {
                return Ok(all);
            }
        }
    }

    /// Lists a customer's subscriptions, newest first, including those that have ended.
    pub async fn subscriptions(&self, customer: &str) -> Result<Vec<Subscription>, StripeError> {
        let first_page = ListSubscription::new()
            .customer(customer)
            .status(ListSubscriptionStatus::All)
            .limit(100)
            .expand(vec!["data.latest_invoice".to_owned()]);
        self.list(first_page, ListSubscription::starting_after).await
    }

    /// Finalizes a draft invoice, and returns the page for paying it. An invoice with nothing to
    /// pay has no such page.
    pub async fn finalize_invoice(&self, id: &str) -> Result<Option<String>, StripeError> {
        let request = Request::post(&format!("/invoices/{id}/finalize"));
        Ok(self.send::<Invoice>(&request).await?.payment_url())
    }

    pub async fn price(&self, id: &str) -> Result<Price, StripeError> {
        let id: String = url::form_urlencoded::byte_serialize(id.as_bytes()).collect();
        self.send(&Request::get(&format!("/prices/{id}"))).await
    }

    pub async fn meters(&self) -> Result<Vec<Meter>, StripeError> {
        self.list(ListBillingMeter::new().limit(100), ListBillingMeter::starting_after).await
    }

    /// Whether a meter at Stripe will count our events with this name.
    ///
    /// This must be checked first, because Stripe may accept an event with 200 and drop it later.
    /// If the API key is not allowed to read meters, the meter is assumed to be usable.
    pub async fn has_usable_meter(&self, event_name: &str) -> Result<bool, StripeError> {
        let is_fresh = |checked_at: &Instant| checked_at.elapsed() < METER_CACHE_LIFETIME;
        if self.usable_meters().get(event_name).is_some_and(is_fresh) {
            return Ok(true);
        }

        let is_usable = match self.meters().await {
            Ok(meters) => {
                meters.iter().any(|meter| meter.event_name == event_name && meter.sums_our_events())
            }
            Err(StripeError::Rejected(_)) => true,
            Err(error) => return Err(error),
        };

        let mut cache = self.usable_meters();
        cache.retain(|_, checked_at| is_fresh(checked_at));
        if is_usable {
            cache.insert(event_name.to_owned(), Instant::now());
        }
        Ok(is_usable)
    }

    fn usable_meters(&self) -> MutexGuard<'_, HashMap<String, Instant>> {
        self.usable_meters.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends a request, and records its outcome in the metrics and in the circuit breaker.
    async fn send_and_record<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> Result<T, StripeError> {
        let result = METRICS.call("stripe", self.exchange(request, timeout), Result::is_ok).await;
        if result.as_ref().is_err_and(StripeError::is_outage) {
            self.breaker.record_outage();
        } else {
            self.breaker.record_response();
        }
        result
    }

    /// Makes the HTTP call, and reads the response.
    async fn exchange<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> Result<T, StripeError> {
        let request = request.prepare(&self.http, &self.base_url);
        let sent = request.bearer_auth(&self.api_key).timeout(timeout).send().await;
        let response = sent.map_err(|error| {
            if error.is_connect() {
                StripeError::NotSent(egress::describe_error(error))
            } else {
                StripeError::Unanswered(egress::describe_error(error))
            }
        })?;

        let status = response.status();
        let should_retry =
            response.headers().get("stripe-should-retry").map(|value| value == "true");
        let body = egress::read_body(response, MAX_RESPONSE_BYTES)
            .await
            .map_err(StripeError::Unanswered)?;
        if !status.is_success() {
            return Err(StripeError::from_response(status.as_u16(), should_retry, &body));
        }
        serde_json::from_slice(&body)
            .map_err(|error| StripeError::Unanswered(format!("unreadable answer: {error}")))
    }
}
