//! The imitation's objects, and what each request does to them. It refuses unknown parameters.

use std::collections::BTreeMap;

use foundation::Clock;

use super::error;
use crate::harness::*;

pub const REFUSED_NAME: &str = "Refused";
pub const REMOVED_CARD: &str = "pm_removed";
/// A meter that keeps the last value instead of the sum.
pub const GAUGE: &str = "gauge";
const DAY: i64 = 86_400;
const PRICES: [&str; 4] = ["price_pro", "price_team", "price_max", "price_calls"];

type Fields = BTreeMap<String, String>;
type Answer = Result<Value, (u16, Value)>;

pub struct Books {
    pub clock: Clock,
    pub customers: Vec<Value>,
    pub subscriptions: Vec<Value>,
    pub meters: Vec<&'static str>,
    pub meter_events: Vec<Value>,
}

impl Books {
    pub fn new(clock: Clock) -> Self {
        let (customers, subscriptions, meter_events) = Default::default();
        Self { clock, customers, subscriptions, meters: vec!["calls", "bytes"], meter_events }
    }

    pub fn metered(&self, meter: &str) -> i64 {
        let events = self.meter_events.iter().filter(|event| event["event_name"] == meter);
        events.map(|event| event["value"].as_i64().unwrap()).sum()
    }

    /// What time does: a first invoice expires after 23 hours, and a trial ends without a card.
    pub fn catch_up(&mut self) {
        let now = self.clock.now().timestamp();
        for subscription in &mut self.subscriptions {
            let is_past =
                |field: &str, wait| subscription[field].as_i64().is_some_and(|at| at + wait <= now);
            let (status, invoice) = match text(&subscription["status"]) {
                "incomplete" if is_past("created", 23 * 3600) => ("incomplete_expired", "void"),
                "trialing" if is_past("trial_end", 0) => ("past_due", "open"),
                _ => continue,
            };
            (subscription["status"], subscription["latest_invoice"]["status"]) =
                (json!(status), json!(invoice));
        }
    }

    pub fn handle(&mut self, line: &str, fields: &Fields) -> (u16, Value) {
        self.catch_up();
        self.route(line, fields).map_or_else(|refusal| refusal, |object| (200, object))
    }

    fn route(&mut self, line: &str, fields: &Fields) -> Answer {
        let (method, path) = line.split_once(" /v1/").unwrap();
        let only = |known: &str| match fields
            .keys()
            .find(|name| !known.split(' ').any(|k| k == *name))
        {
            Some(name) => {
                Err(error(400, "parameter_unknown", &format!("Received unknown parameter: {name}")))
            }
            None => Ok(()),
        };
        let is = |object: &Value, name: &str| {
            fields.get(name).is_none_or(|wanted| object[name] == **wanted)
        };
        match (method, &path.split('/').collect::<Vec<_>>()[..]) {
            ("POST", ["customers"]) => {
                only("name email metadata[tenant_id]")?;
                let (name, email) = (fields.get("name"), fields.get("email"));
                let id = format!("cus_{}", self.customers.len());
                self.customers.push(
                    json!({"id": id, "name": name, "email": email, "metadata": metadata(fields)}),
                );
                Ok(self.customers.last().unwrap().clone())
            }
            ("POST", ["customers", id]) => {
                only("name")?;
                if fields["name"] == REFUSED_NAME {
                    return Err(error(400, "", "Invalid name."));
                }
                let customer = find(&mut self.customers, "customer", id)?;
                customer["name"] = json!(fields["name"]);
                Ok(customer.clone())
            }
            ("GET", ["customers"]) => {
                only("email limit starting_after")?;
                Ok(page(
                    self.customers.iter().filter(|customer| is(customer, "email")).cloned(),
                    fields,
                ))
            }
            ("GET", ["subscriptions"]) => {
                only("customer status limit starting_after expand[0]")?;
                find(&mut self.customers, "customer", &fields["customer"])?;
                let is_wanted = |s: &&Value| {
                    is(s, "customer") && (fields["status"] == "all" || is(s, "status"))
                };
                Ok(page(
                    self.subscriptions.iter().filter(is_wanted).map(|s| shown(s, fields)),
                    fields,
                ))
            }
            ("POST", ["subscriptions"]) => {
                only(
                    "customer items[0][price] metadata[tenant_id] payment_behavior trial_end \
                     payment_settings[save_default_payment_method] default_payment_method \
                     expand[0]",
                )?;
                self.subscribe(fields)
            }
            ("POST", ["subscriptions", id]) => {
                only(
                    "items[0][id] items[0][price] items[0][quantity] items[1][id] \
                     items[1][deleted] proration_behavior expand[0]",
                )?;
                let subscription = find(&mut self.subscriptions, "subscription", id)?;
                if !["active", "trialing", "past_due"].contains(&text(&subscription["status"])) {
                    return Err(error(400, "", "You cannot update a subscription in this status."));
                }
                let items = subscription["items"]["data"].as_array_mut().unwrap();
                let (price, replaced) =
                    (price(&fields["items[0][price]"])?, fields.get("items[1][id]"));
                let item =
                    find(items, "item", replaced.unwrap_or_else(|| &fields["items[0][id]"]))?;
                let is_metered = |price: &Value| price["recurring"]["usage_type"] == "metered";
                if replaced.is_none() && is_metered(&price) != is_metered(&item["price"]) {
                    return Err(error(400, "", "You cannot change the usage type."));
                }
                let quantity = fields.get("items[0][quantity]").map_or(1, |n| n.parse().unwrap());
                item["quantity"] = json!((!is_metered(&price)).then_some::<u64>(quantity));
                item["price"] = price;
                subscription["last_proration_behavior"] = json!(fields.get("proration_behavior"));
                Ok(shown(subscription, fields))
            }
            ("DELETE", ["subscriptions", id]) => {
                only("invoice_now")?;
                let subscription = find(&mut self.subscriptions, "subscription", id)?;
                let was_paid = subscription["status"] != "incomplete";
                subscription["status"] =
                    json!(if was_paid { "canceled" } else { "incomplete_expired" });
                Ok(shown(subscription, fields))
            }
            ("POST", ["invoices", id, "finalize"]) => {
                only("")?;
                let mut invoices = self.subscriptions.iter_mut().map(|s| &mut s["latest_invoice"]);
                let draft = invoices.find(|it| it["id"] == *id && it["status"] == "draft");
                let invoice = draft.ok_or_else(|| error(400, "", "This invoice is no draft."))?;
                invoice["status"] = json!("open");
                Ok(invoice.clone())
            }
            ("GET", ["prices", id]) => price(id),
            ("POST", ["billing_portal", "sessions"]) => {
                only("customer return_url")?;
                Ok(json!({"url": format!("https://billing.stripe.test/{}", fields["customer"])}))
            }
            ("POST", ["billing", "meter_events"]) => {
                only("event_name identifier timestamp payload[stripe_customer_id] payload[value]")?;
                self.meter(fields)
            }
            ("GET", ["billing", "meters"]) => Ok(page(
                self.meters.iter().map(|name| {
                    let sums = json!({"formula": if *name == GAUGE { "last" } else { "sum" }});
                    json!({"id": name, "event_name": name, "default_aggregation": sums})
                }),
                fields,
            )),
            ("GET", ["billing", "meters", meter, "event_summaries"]) => {
                only("customer start_time end_time starting_after")?;
                let [start, end] =
                    ["start_time", "end_time"].map(|name| fields[name].parse::<i64>().unwrap());
                assert!(start < end && start % 60 == 0 && end % 60 == 0);
                let events = self.meter_events.iter().filter(|event| {
                    let at = event["timestamp"].as_i64().unwrap();
                    event["event_name"] == *meter
                        && is(event, "customer")
                        && (start..end).contains(&at)
                });
                let sum: i64 = events.map(|event| event["value"].as_i64().unwrap()).sum();
                Ok(page(
                    [json!({"id": "summary", "aggregated_value": sum as f64})].into_iter(),
                    fields,
                ))
            }
            _ => Err(error(404, "", "Unrecognized request URL")),
        }
    }

    fn subscribe(&mut self, fields: &Fields) -> Answer {
        find(&mut self.customers, "customer", &fields["customer"])?;
        if fields.get("default_payment_method").is_some_and(|card| card == REMOVED_CARD) {
            return Err(error(400, "resource_missing", "No such PaymentMethod."));
        }
        let (now, id) = (self.clock.now().timestamp(), format!("sub_{}", self.subscriptions.len()));
        let trial_end = fields.get("trial_end").map(|at| at.parse::<i64>().unwrap());
        let (status, invoice) =
            match (trial_end, fields.get("payment_behavior").map(String::as_str)) {
                (Some(end), _) if end <= now => {
                    return Err(error(400, "", "trial_end must be in the future."));
                }
                (Some(_), _) => ("trialing", "paid"),
                (None, Some("default_incomplete")) => ("incomplete", "open"),
                (None, _) => {
                    return Err(error(
                        400,
                        "resource_missing",
                        "This customer has no payment method.",
                    ));
                }
            };
        let (price, end) = (price(&fields["items[0][price]"])?, now + 30 * DAY);
        let item = json!({"id": format!("si_{id}"), "price": price, "current_period_end": end});
        let url = format!("https://invoice.stripe.test/{id}");
        self.subscriptions.push(json!({
            "id": id, "customer": fields["customer"], "status": status, "created": now,
            "trial_end": trial_end, "metadata": metadata(fields), "items": {"data": [item]},
            "default_payment_method": fields.get("default_payment_method"),
            "latest_invoice": {"id": format!("in_{id}"), "status": invoice,
            "hosted_invoice_url": url},
        }));
        Ok(shown(self.subscriptions.last().unwrap(), fields))
    }

    fn meter(&mut self, fields: &Fields) -> Answer {
        let (now, id) = (self.clock.now().timestamp(), &fields["identifier"]);
        let [at, value] =
            ["timestamp", "payload[value]"].map(|name| fields[name].parse::<i64>().unwrap());
        let is_repeat = |event: &Value| {
            event["identifier"] == *id && event["created"].as_i64() > Some(now - DAY)
        };
        if !self.meters.contains(&fields["event_name"].as_str()) {
            return Err(error(400, "", "No active meter found for this event_name."));
        } else if self.meter_events.iter().any(is_repeat) {
            return Err(error(400, "", &format!("An event already exists with identifier {id}.")));
        } else if !(now - 35 * DAY..=now + 300).contains(&at) {
            return Err(error(400, "", "The event timestamp cannot be more than 35 days in past."));
        }
        self.meter_events.push(json!({
            "event_name": fields["event_name"], "identifier": id, "timestamp": at, "created": now,
            "customer": fields["payload[stripe_customer_id]"], "value": value,
        }));
        Ok(json!({"object": "billing.meter_event"}))
    }
}

fn metadata(fields: &Fields) -> Value {
    json!({"tenant_id": fields.get("metadata[tenant_id]")})
}

fn price(id: &str) -> Answer {
    let recurring = json!({"usage_type": if id == "price_calls" { "metered" } else { "licensed" }});
    let unknown = || error(400, "resource_missing", &format!("No such price: '{id}'"));
    PRICES.contains(&id).then(|| json!({"id": id, "recurring": recurring})).ok_or_else(unknown)
}

fn find<'a>(all: &'a mut [Value], kind: &str, id: &str) -> Result<&'a mut Value, (u16, Value)> {
    let missing = || error(404, "resource_missing", &format!("No such {kind}: '{id}'"));
    all.iter_mut().find(|object| object["id"] == id).ok_or_else(missing)
}

/// The invoice is only an id unless it is expanded.
fn shown(subscription: &Value, fields: &Fields) -> Value {
    let mut shown = subscription.clone();
    if !fields.get("expand[0]").is_some_and(|path| path.ends_with("latest_invoice")) {
        shown["latest_invoice"] = subscription["latest_invoice"]["id"].clone();
    }
    shown
}

/// Newest first, and never more than two, so that paging is exercised.
fn page(oldest_first: impl DoubleEndedIterator<Item = Value>, fields: &Fields) -> Value {
    let mut rest: Vec<_> = oldest_first.rev().collect();
    if let Some(after) = fields.get("starting_after") {
        rest.drain(..=rest.iter().position(|object| object["id"] == **after).unwrap());
    }
    json!({"object": "list", "has_more": rest.len() > 2, "data": rest[..rest.len().min(2)]})
}
