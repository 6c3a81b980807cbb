//! `dev --sample-data`: a month of customers, made by the real workflows on a clock set back.

use std::time::Duration;

use anyhow::{Result, bail};
use billing_adapter::ProviderKind;
use billing_adapter::usage::UsageRecord;
use chrono::TimeDelta;
use foundation::Actor;
use foundation::idempotency::Idempotency;
use foundation::outbox::{self, Lane, inspection};
use foundation::secrets::random_token;
use identity::{DomainUse, NewDomain, NewUser, Person};
use onboarding::{DEFAULT_RETENTION, NewTenant, TenantView};
use tokio_util::sync::CancellationToken;

use crate::app::App;

const SYSTEM: &Actor = &Actor::System;
/// The last one's onboarding fails.
const NAMES: &str = "Alder Logistics, Brightwater Clinics, Copperleaf Studio, Dünen Energie, \
    Eastgate Legal, Fjord Analytics, Granite Robotics, Harbour Foods, Ibérica Textil, \
    Juniper Schools, Kestrel Air, Lantern Media, Meridian Labs, Nimbus Travel, Orchard Health, \
    Pinecrest Realty, Quarry Software, Redwood Capital, Saffron Kitchens, Tidewater Marine, \
    Umber Ceramics, Vantage Insurance, Willow Pharma, Zenith Freight";
/// How many days ago each signed up.
const AGES: [i64; 24] =
    [28, 26, 23, 23, 20, 18, 16, 16, 13, 12, 12, 9, 8, 8, 8, 6, 5, 5, 3, 2, 2, 2, 1, 0];
/// Mailboxes, with their names and groups.
const STAFF: [(&str, &str, &str); 4] = [
    ("finance", "Finance desk", "Finance"),
    ("support", "Support desk", "Support"),
    ("sales", "Sales desk", "Sales"),
    ("oncall", "On-call engineer", "Engineering"),
];

/// Does nothing if there are tenants. Says whether it has added any.
pub async fn add(app: &App) -> Result<bool> {
    let (config, cx) = (&app.config, &app.services.cx);
    if config.billing.provider != ProviderKind::Manual
        || config.mail.folder(&config.server.data_dir).is_none()
    {
        bail!(
            "--sample-data would bill and mail made-up customers; use it without Stripe and SMTP"
        );
    } else if !app.services.tenants.census(SYSTEM).await?.is_empty() {
        return Ok(false);
    }
    let tiers: Vec<&str> = config.tiers.iter().map(|(name, _)| name).collect();
    let mut days_back = 0;
    for (number, (name, age)) in NAMES.split(", ").zip(AGES).enumerate() {
        cx.db.clock().advance(TimeDelta::days(days_back - age));
        days_back = age;
        let tier = if number % 3 == 2 { tiers.last() } else { tiers.first() };
        let tenant = onboard(app, name, tier.copied().unwrap_or_default()).await?;
        if age == 0 {
            obstruct(app).await?;
        }
        settle(app).await?;
        if app.services.tenants.get(SYSTEM, tenant.id).await?.is_active() {
            furnish(app, &tenant, number).await?;
            settle(app).await?;
        }
    }
    Ok(true)
}

fn domain_of(name: &str) -> String {
    tenants::Slug::candidates(name).next().map(|slug| format!("{slug}.example")).unwrap_or_default()
}

async fn onboard(app: &App, name: &str, tier: &str) -> Result<TenantView> {
    let new = NewTenant {
        name: name.to_owned(),
        tier: tier.to_owned(),
        admin: Person { email: format!("it@{}", domain_of(name)), ..Person::default() },
        slug: None,
        metadata: None,
        connection: None,
    };
    Ok(app.onboarding.onboard(SYSTEM, new, &Idempotency::default()).await?)
}

/// Has the starter's silo meet a faulty migration, which is gone again when an admin retries.
async fn obstruct(app: &App) -> Result<()> {
    let folder = app.config.server.data_dir.join("orders");
    if folder.is_dir() {
        let file = folder.join("9999_sample_fault.sql");
        std::fs::write(&file, "CREATE INDEX orders_by_region ON orders (region);")?;
        let settled = settle(app).await;
        std::fs::remove_file(file)?;
        settled?;
    }
    Ok(())
}

async fn furnish(app: &App, tenant: &TenantView, number: usize) -> Result<()> {
    let (services, id, once) = (&app.services, tenant.id, &Idempotency::default());
    let domain = domain_of(&tenant.name);
    let seats = services.tenants.entitlements(SYSTEM, id).await?.limits.get("users").copied();
    let room = seats.map_or(STAFF.len(), |seats| seats as usize - 1);
    for (mailbox, name, group) in STAFF.into_iter().take(room.min(2 + number % 3)) {
        let new = NewUser {
            email: format!("{mailbox}@{domain}"),
            name: Some(name.to_owned()),
            groups: Some(vec![group.to_owned()]),
            temporary_password: (mailbox != "sales").then(random_token),
            role: None,
            attributes: None,
            locale: None,
        };
        services.identity.create_user(SYSTEM, id, new, once).await?;
    }
    let new = NewDomain { domain, purpose: DomainUse::Email, verified: number % 2 == 1 };
    services.identity.add_domain(SYSTEM, id, new, once).await?;
    let used = |(meter, quantity): (&str, usize)| UsageRecord {
        id: random_token(),
        meter: meter.to_owned(),
        quantity: (quantity * (number + 3)) as i64,
        at: None,
    };
    let records = [("api_calls", 4177), ("reports", 13)].map(used).into();
    services.billing.record_usage(SYSTEM, id, records).await?;
    match number {
        4 => drop(app.onboarding.suspend(SYSTEM, id).await?),
        7 => drop(app.onboarding.offboard(SYSTEM, id, DEFAULT_RETENTION).await?),
        _ => {}
    }
    Ok(())
}

/// Runs the workers until nothing waits, or for half a minute.
async fn settle(app: &App) -> Result<()> {
    let (db, stop) = (&app.services.cx.db, CancellationToken::new());
    let working = outbox::run(db.clone(), app.handlers()?, Lane::ALL, stop.clone());
    let watching = async {
        let _stop = stop.clone().drop_guard();
        for _ in 0..3000 {
            if inspection::backlogs(db, SYSTEM).await?.iter().all(|lane| lane.waiting == 0) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    };
    tokio::join!(working, watching).1
}
