//! The fake Stripe's records (customers, subscriptions and usage), and the endpoints that use them.
//!
//! Like Stripe, the endpoints reject parameters that they do not know.

use std::collections::BTreeMap;

use foundation::Clock;

use crate::harness::*;

/// A customer cannot be renamed to this.
pub const REJECTED_NAME: &str = "Refused";
/// A payment method that no longer exists.
pub const REMOVED_CARD: &str = "pm_removed";
/// A meter that keeps the last value instead of the sum.
pub const GAUGE: &str = "gauge";

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
const PRICES: [&str; 4] = ["price_pro", "price_team", "price_max", METERED_PRICE];
const METERED_PRICE: &str = "price_calls";
/// Pages are tiny, so that the tests exercise paging.
const PAGE_SIZE: usize = 2;

/// A request's parameters, from its query and its form body.
pub type Params = BTreeMap<String, String>;

/// The requested object, or an error reply.
type Outcome = Result<Value, Reply>;

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub body: Value,
    /// One of Stripe's own headers, whose values are `true` or `false`.
    pub header: Option<(&'static str, bool)>,
}

impl Reply {
    pub fn ok(body: Value) -> Self {
        Self { status: 200, body, header: None }
    }

    pub fn error(status: u16, code: &str, message: &str) -> Self {
        let error = json!({"type": "invalid_request_error", "code": code, "message": message});
        Self { status, body: json!({"error": error}), header: None }
    }
}

/// Everything that the Stripe account holds. Each list is oldest first.
pub struct Books {
    pub clock: Clock,
    pub customers: Vec<Value>,
    pub subscriptions: Vec<Value>,
    /// The names of the usage meters that exist.
    pub meters: Vec<&'static str>,
    pub meter_events: Vec<Value>,
}

impl Books {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            customers: Vec::new(),
            subscriptions: Vec::new(),
            meters: vec!["calls", "bytes"],
            meter_events: Vec::new(),
        }
    }

    /// The total usage that this meter has received from all customers.
    pub fn metered(&self, meter: &str) -> i64 {
        let events = self.meter_events.iter().filter(|event| event["event_name"] == meter);
        events.map(|event| event["value"].as_i64().unwrap()).sum()
    }

    /// Makes the changes that happen at Stripe with time. A subscription whose first invoice is
    /// unpaid expires after 23 hours. A trial ends with an open invoice, as if there were no card.
    pub fn apply_elapsed_time(&mut self) {
        let now = self.clock.now().timestamp();
        for subscription in &mut self.subscriptions {
            let is_older_than = |field: &str, seconds: i64| {
                subscription[field].as_i64().is_some_and(|time| time + seconds <= now)
            };
            let (status, invoice_status) = match text(&subscription["status"]) {
                "incomplete" if is_older_than("created", 23 * HOUR) => {
                    ("incomplete_expired", "void")
                }
                "trialing" if is_older_than("trial_end", 0) => ("past_due", "open"),
                _ => continue,
            };
            subscription["status"] = json!(status);
            subscription["latest_invoice"]["status"] = json!(invoice_status);
        }
    }

    /// Runs one request. `line` is its method and path, such as `POST /v1/customers`.
    pub fn handle(&mut self, line: &str, params: &Params) -> Reply {
        self.apply_elapsed_time();
        let (method, path) = line.split_once(" /v1/").unwrap();
        let segments: Vec<_> = path.split('/').collect();
        let outcome = match (method, segments.as_slice()) {
            ("POST", ["customers"]) => self.create_customer(params),
            ("POST", ["customers", id]) => self.rename_customer(id, params),
            ("GET", ["customers"]) => self.list_customers(params),
            ("GET", ["subscriptions"]) => self.list_subscriptions(params),
            ("POST", ["subscriptions"]) => self.create_subscription(params),
            ("POST", ["subscriptions", id]) => self.update_subscription(id, params),
            ("DELETE", ["subscriptions", id]) => self.cancel_subscription(id, params),
            ("POST", ["invoices", id, "finalize"]) => self.finalize_invoice(id, params),
            ("GET", ["prices", id]) => find_price(id),
            ("POST", ["billing_portal", "sessions"]) => create_portal_session(params),
            ("POST", ["billing", "meter_events"]) => self.create_meter_event(params),
            ("GET", ["billing", "meters"]) => Ok(self.list_meters(params)),
            ("GET", ["billing", "meters", meter, "event_summaries"]) => {
                self.summarize_meter(meter, params)
            }
            _ => Err(Reply::error(404, "", "Unrecognized request URL")),
        };
        match outcome {
            Ok(object) => Reply::ok(object),
            Err(error) => error,
        }
    }

    fn create_customer(&mut self, params: &Params) -> Outcome {
        allow_only(params, &["name", "email", "metadata[tenant_id]"])?;
        let customer = json!({
            "id": format!("cus_{}", self.customers.len()),
            "name": params.get("name"),
            "email": params.get("email"),
            "metadata": metadata(params),
        });
        self.customers.push(customer.clone());
        Ok(customer)
    }

    fn rename_customer(&mut self, id: &str, params: &Params) -> Outcome {
        allow_only(params, &["name"])?;
        if params["name"] == REJECTED_NAME {
            return Err(bad_request("Invalid name."));
        }
        let customer = find(&mut self.customers, "customer", id)?;
        customer["name"] = json!(params["name"]);
        Ok(customer.clone())
    }

    fn list_customers(&self, params: &Params) -> Outcome {
        allow_only(params, &["email", "limit", "starting_after"])?;
        let matching = self.customers.iter().filter(|customer| passes(customer, params, "email"));
        Ok(page(matching.cloned().collect(), params))
    }

    fn list_subscriptions(&mut self, params: &Params) -> Outcome {
        allow_only(params, &["customer", "status", "limit", "starting_after", "expand[0]"])?;
        find(&mut self.customers, "customer", &params["customer"])?;
        let mut matching = Vec::new();
        for subscription in &self.subscriptions {
            if passes(subscription, params, "customer")
                && (params["status"] == "all" || passes(subscription, params, "status"))
            {
                matching.push(render_subscription(subscription, params));
            }
        }
        Ok(page(matching, params))
    }

    fn create_subscription(&mut self, params: &Params) -> Outcome {
        let known = [
            "customer",
            "items[0][price]",
            "metadata[tenant_id]",
            "payment_behavior",
            "trial_end",
            "payment_settings[save_default_payment_method]",
            "default_payment_method",
            "expand[0]",
        ];
        allow_only(params, &known)?;
        find(&mut self.customers, "customer", &params["customer"])?;
        if params.get("default_payment_method").is_some_and(|card| card == REMOVED_CARD) {
            return Err(Reply::error(400, "resource_missing", "No such PaymentMethod."));
        }

        let now = self.clock.now().timestamp();
        let trial_end = params.get("trial_end").map(|time| time.parse::<i64>().unwrap());
        if trial_end.is_some_and(|end| end <= now) {
            return Err(bad_request("trial_end must be in the future."));
        }
        let may_stay_unpaid =
            params.get("payment_behavior").is_some_and(|value| value == "default_incomplete");
        if trial_end.is_none() && !may_stay_unpaid {
            let message = "This customer has no payment method.";
            return Err(Reply::error(400, "resource_missing", message));
        }
        let status = if trial_end.is_some() { "trialing" } else { "incomplete" };
        let invoice_status = if trial_end.is_some() { "paid" } else { "open" };

        let id = format!("sub_{}", self.subscriptions.len());
        let item = json!({
            "id": format!("si_{id}"),
            "price": find_price(&params["items[0][price]"])?,
            "current_period_end": now + 30 * DAY,
        });
        let invoice = json!({
            "id": format!("in_{id}"),
            "status": invoice_status,
            "hosted_invoice_url": format!("https://invoice.stripe.test/{id}"),
        });
        let subscription = json!({
            "id": id,
            "customer": params["customer"],
            "status": status,
            "created": now,
            "trial_end": trial_end,
            "metadata": metadata(params),
            "items": {"data": [item]},
            "default_payment_method": params.get("default_payment_method"),
            "latest_invoice": invoice,
        });
        self.subscriptions.push(subscription.clone());
        Ok(render_subscription(&subscription, params))
    }

    /// Changes a subscription's price. The request either updates the item `items[0]`, or adds
    /// `items[0]` and deletes `items[1]`. Only the second form can switch to or from metered usage.
    fn update_subscription(&mut self, id: &str, params: &Params) -> Outcome {
        let known = [
            "items[0][id]",
            "items[0][price]",
            "items[0][quantity]",
            "items[1][id]",
            "items[1][deleted]",
            "proration_behavior",
            "expand[0]",
        ];
        allow_only(params, &known)?;
        let subscription = find(&mut self.subscriptions, "subscription", id)?;
        if !["active", "trialing", "past_due"].contains(&text(&subscription["status"])) {
            return Err(bad_request("You cannot update a subscription in this status."));
        }

        let price = find_price(&params["items[0][price]"])?;
        let deleted_item = params.get("items[1][id]");
        let item_id = deleted_item.unwrap_or_else(|| &params["items[0][id]"]);
        let item = find(subscription["items"]["data"].as_array_mut().unwrap(), "item", item_id)?;
        if deleted_item.is_none() && is_metered(&price) != is_metered(&item["price"]) {
            return Err(bad_request("You cannot change the usage type."));
        }

        let quantity: u64 = params.get("items[0][quantity]").map_or(1, |n| n.parse().unwrap());
        item["quantity"] = if is_metered(&price) { Value::Null } else { json!(quantity) };
        item["price"] = price;
        // Stripe has no such field. It lets a test see what the request asked for.
        subscription["last_proration_behavior"] = json!(params.get("proration_behavior"));
        Ok(render_subscription(subscription, params))
    }

    fn cancel_subscription(&mut self, id: &str, params: &Params) -> Outcome {
        allow_only(params, &["invoice_now"])?;
        let subscription = find(&mut self.subscriptions, "subscription", id)?;
        let has_started = subscription["status"] != "incomplete";
        subscription["status"] = json!(if has_started { "canceled" } else { "incomplete_expired" });
        Ok(render_subscription(subscription, params))
    }

    fn finalize_invoice(&mut self, id: &str, params: &Params) -> Outcome {
        allow_only(params, &[])?;
        for subscription in &mut self.subscriptions {
            let invoice = &mut subscription["latest_invoice"];
            if invoice["id"] == id && invoice["status"] == "draft" {
                invoice["status"] = json!("open");
                return Ok(invoice.clone());
            }
        }
        Err(bad_request("This invoice is no draft."))
    }

    fn create_meter_event(&mut self, params: &Params) -> Outcome {
        let known = [
            "event_name",
            "identifier",
            "timestamp",
            "payload[stripe_customer_id]",
            "payload[value]",
        ];
        allow_only(params, &known)?;
        let now = self.clock.now().timestamp();
        let id = &params["identifier"];
        let timestamp = integer(params, "timestamp");

        if !self.meters.contains(&params["event_name"].as_str()) {
            return Err(bad_request("No active meter found for this event_name."));
        }
        // Stripe recognises a repeated identifier for only a day.
        let is_duplicate = self
            .meter_events
            .iter()
            .any(|event| event["identifier"] == *id && event["created"].as_i64() > Some(now - DAY));
        if is_duplicate {
            return Err(bad_request(&format!("An event already exists with identifier {id}.")));
        }
        if !(now - 35 * DAY..=now + 300).contains(&timestamp) {
            return Err(bad_request("The event timestamp cannot be more than 35 days in past."));
        }

        self.meter_events.push(json!({
            "event_name": params["event_name"],
            "identifier": id,
            "timestamp": timestamp,
            "created": now,
            "customer": params["payload[stripe_customer_id]"],
            "value": integer(params, "payload[value]"),
        }));
        Ok(json!({"object": "billing.meter_event"}))
    }

    fn list_meters(&self, params: &Params) -> Value {
        let meters = self.meters.iter().map(|&name| {
            let formula = if name == GAUGE { "last" } else { "sum" };
            json!({"id": name, "event_name": name, "default_aggregation": {"formula": formula}})
        });
        page(meters.collect(), params)
    }

    fn summarize_meter(&self, meter: &str, params: &Params) -> Outcome {
        allow_only(params, &["customer", "start_time", "end_time", "starting_after"])?;
        let start = integer(params, "start_time");
        let end = integer(params, "end_time");
        // Stripe requires both times to be whole minutes.
        assert!(start < end && start % 60 == 0 && end % 60 == 0);

        let events = self.meter_events.iter().filter(|event| {
            event["event_name"] == meter
                && passes(event, params, "customer")
                && (start..end).contains(&event["timestamp"].as_i64().unwrap())
        });
        let sum: i64 = events.map(|event| event["value"].as_i64().unwrap()).sum();
        Ok(page(vec![json!({"id": "summary", "aggregated_value": sum as f64})], params))
    }
}

fn create_portal_session(params: &Params) -> Outcome {
    allow_only(params, &["customer", "return_url"])?;
    Ok(json!({"url": format!("https://billing.stripe.test/{}", params["customer"])}))
}

fn find_price(id: &str) -> Outcome {
    if !PRICES.contains(&id) {
        return Err(Reply::error(400, "resource_missing", &format!("No such price: '{id}'")));
    }
    let usage_type = if id == METERED_PRICE { "metered" } else { "licensed" };
    Ok(json!({"id": id, "recurring": {"usage_type": usage_type}}))
}

fn is_metered(price: &Value) -> bool {
    price["recurring"]["usage_type"] == "metered"
}

fn bad_request(message: &str) -> Reply {
    Reply::error(400, "", message)
}

fn allow_only(params: &Params, known: &[&str]) -> Result<(), Reply> {
    let Some(unknown) = params.keys().find(|name| !known.contains(&name.as_str())) else {
        return Ok(());
    };
    Err(Reply::error(400, "parameter_unknown", &format!("Received unknown parameter: {unknown}")))
}

fn integer(params: &Params, name: &str) -> i64 {
    params[name].parse().unwrap()
}

fn metadata(params: &Params) -> Value {
    json!({"tenant_id": params.get("metadata[tenant_id]")})
}

/// Whether the object passes the request's filter on `field`. Without that filter, it does.
fn passes(object: &Value, params: &Params, field: &str) -> bool {
    params.get(field).is_none_or(|wanted| object[field] == **wanted)
}

fn find<'a>(objects: &'a mut [Value], kind: &str, id: &str) -> Result<&'a mut Value, Reply> {
    let missing = || Reply::error(404, "resource_missing", &format!("No such {kind}: '{id}'"));
    objects.iter_mut().find(|object| object["id"] == id).ok_or_else(missing)
}

/// A subscription as the API returns it. Its invoice is only an id, unless the request expands it.
fn render_subscription(subscription: &Value, params: &Params) -> Value {
    let mut rendered = subscription.clone();
    if !params.get("expand[0]").is_some_and(|path| path.ends_with("latest_invoice")) {
        rendered["latest_invoice"] = subscription["latest_invoice"]["id"].clone();
    }
    rendered
}

/// One page of a list. `objects` is oldest first, and Stripe lists the newest first.
fn page(mut objects: Vec<Value>, params: &Params) -> Value {
    objects.reverse();
    if let Some(cursor) = params.get("starting_after") {
        let position = objects.iter().position(|object| object["id"] == **cursor).unwrap();
        objects.drain(..=position);
    }
    let has_more = objects.len() > PAGE_SIZE;
    objects.truncate(PAGE_SIZE);
    json!({"object": "list", "has_more": has_more, "data": objects})
}
