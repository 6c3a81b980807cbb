//! `tenantry dev --sample-data`: fills a new installation with a month of made-up customers.
//!
//! The customers go through the real workflows. The clock is set back to each customer's sign-up
//! day, so that the console's charts and event log have a history to show.

use std::time::Duration;

use anyhow::{Result, bail};
use billing_adapter::ProviderKind;
use billing_adapter::usage::UsageRecord;
use chrono::TimeDelta;
use foundation::idempotency::Idempotency;
use foundation::outbox::{self, Lane, inspection};
use foundation::secrets::random_token;
use foundation::{Actor, TenantId};
use identity::{DomainUse, NewDomain, NewUser, Person};
use onboarding::{DEFAULT_RETENTION, NewTenant, TenantView};
use tokio_util::sync::CancellationToken;

use crate::app::App;

const SYSTEM: &Actor = &Actor::System;

/// Each customer's name, and how many days ago it signed up. The onboarding of the customer who
/// signed up today is made to fail.
const CUSTOMERS: [(&str, i64); 24] = [
    ("Alder Logistics", 28),
    ("Brightwater Clinics", 26),
    ("Copperleaf Studio", 23),
    ("Dünen Energie", 23),
    ("Eastgate Legal", 20),
    ("Fjord Analytics", 18),
    ("Granite Robotics", 16),
    ("Harbour Foods", 16),
    ("Ibérica Textil", 13),
    ("Juniper Schools", 12),
    ("Kestrel Air", 12),
    ("Lantern Media", 9),
    ("Meridian Labs", 8),
    ("Nimbus Travel", 8),
    ("Orchard Health", 8),
    ("Pinecrest Realty", 6),
    ("Quarry Software", 5),
    ("Redwood Capital", 5),
    ("Saffron Kitchens", 3),
    ("Tidewater Marine", 2),
    ("Umber Ceramics", 2),
    ("Vantage Insurance", 2),
    ("Willow Pharma", 1),
    ("Zenith Freight", 0),
];
/// Indexes into [`CUSTOMERS`].
const SUSPENDED_CUSTOMER: usize = 4;
const OFFBOARDED_CUSTOMER: usize = 7;

/// The users besides a tenant's admin: the local part of the email address, the name and the group.
const USERS: [(&str, &str, &str); 4] = [
    ("finance", "Finance desk", "Finance"),
    ("support", "Support desk", "Support"),
    ("sales", "Sales desk", "Sales"),
    ("oncall", "On-call engineer", "Engineering"),
];
/// Each usage meter, with a quantity that is multiplied by a different number for each customer.
const USAGE: [(&str, usize); 2] = [("api_calls", 4177), ("reports", 13)];

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// About half a minute.
const MAX_POLLS: usize = 3000;

#[derive(PartialEq)]
pub enum SampleData {
    Added,
    /// Nothing was added, because the installation has tenants already.
    Skipped,
}

pub async fn add(app: &App) -> Result<SampleData> {
    let config = &app.config;
    let uses_stripe = config.billing.provider != ProviderKind::Manual;
    let uses_smtp = config.mail.folder(&config.server.data_dir).is_none();
    if uses_stripe || uses_smtp {
        bail!(
            "--sample-data would bill and mail made-up customers; use it without Stripe and SMTP"
        );
    }
    if !app.services.tenants.counts(SYSTEM).await?.is_empty() {
        return Ok(SampleData::Skipped);
    }

    let tiers: Vec<&str> = config.tiers.iter().map(|(name, _)| name).collect();
    // The first customer moves the clock back, and the last one returns it to the present.
    let mut clock_days_back = 0;
    for (index, (name, days_ago)) in CUSTOMERS.into_iter().enumerate() {
        app.services.cx.db.clock().advance(TimeDelta::days(clock_days_back - days_ago));
        clock_days_back = days_ago;

        // Every third customer is on the last tier of the config.
        let tier = if index % 3 == 2 { tiers.last() } else { tiers.first() };
        let tenant = onboard(app, name, tier.copied().unwrap_or_default()).await?;
        if days_ago == 0 {
            run_jobs_with_broken_migration(app).await?;
        }
        run_jobs(app).await?;

        if app.services.tenants.get(SYSTEM, tenant.id).await?.is_active() {
            add_activity(app, &tenant, index).await?;
            run_jobs(app).await?;
        }
    }
    Ok(SampleData::Added)
}

fn domain_of(name: &str) -> String {
    let slug = tenants::Slug::candidates(name).next();
    slug.map(|slug| format!("{slug}.example")).unwrap_or_default()
}

async fn onboard(app: &App, name: &str, tier: &str) -> Result<TenantView> {
    let new_tenant = NewTenant {
        name: name.to_owned(),
        tier: tier.to_owned(),
        admin: Person { email: format!("it@{}", domain_of(name)), ..Person::default() },
        slug: None,
        metadata: None,
        connection: None,
    };
    Ok(app.onboarding.onboard(SYSTEM, new_tenant, &Idempotency::default()).await?)
}

/// Makes the pending onboarding fail, by adding a broken migration to the starter config's
/// database. The file is then deleted, so that a retry from the console succeeds.
async fn run_jobs_with_broken_migration(app: &App) -> Result<()> {
    let migrations_folder = app.config.server.data_dir.join("orders");
    if !migrations_folder.is_dir() {
        return Ok(());
    }
    let file = migrations_folder.join("9999_sample_fault.sql");
    std::fs::write(&file, "CREATE INDEX orders_by_region ON orders (region);")?;
    let result = run_jobs(app).await;
    std::fs::remove_file(file)?;
    result
}

/// Gives an active tenant users, a domain and usage. `index` varies them between customers.
async fn add_activity(app: &App, tenant: &TenantView, index: usize) -> Result<()> {
    let domain = domain_of(&tenant.name);
    add_users(app, tenant.id, &domain, 2 + index % 3).await?;

    let new_domain = NewDomain { domain, purpose: DomainUse::Email, verified: index % 2 == 1 };
    let idempotency = Idempotency::default();
    app.services.identity.admin.add_domain(SYSTEM, tenant.id, new_domain, &idempotency).await?;

    let usage = USAGE.map(|(meter, quantity)| UsageRecord {
        id: random_token(),
        meter: meter.to_owned(),
        quantity: (quantity * (index + 3)) as i64,
        at: None,
    });
    app.services.billing.record_usage(SYSTEM, tenant.id, usage.into()).await?;

    if index == SUSPENDED_CUSTOMER {
        app.onboarding.suspend(SYSTEM, tenant.id).await?;
    } else if index == OFFBOARDED_CUSTOMER {
        app.onboarding.offboard(SYSTEM, tenant.id, DEFAULT_RETENTION).await?;
    }
    Ok(())
}

/// Adds `count` users, or fewer if the tenant's tier does not allow that many.
async fn add_users(app: &App, tenant_id: TenantId, domain: &str, count: usize) -> Result<()> {
    let entitlements = app.services.tenants.entitlements(SYSTEM, tenant_id).await?;
    let free_seats = match entitlements.limits.get("users") {
        // The tenant's admin has one seat.
        Some(seats) => *seats as usize - 1,
        None => USERS.len(),
    };

    for (local_part, name, group) in USERS.into_iter().take(count.min(free_seats)) {
        let new_user = NewUser {
            email: format!("{local_part}@{domain}"),
            name: Some(name.to_owned()),
            groups: Some(vec![group.to_owned()]),
            // The sales user gets an invitation instead of a password.
            temporary_password: (local_part != "sales").then(random_token),
            role: None,
            attributes: None,
            locale: None,
        };
        let idempotency = Idempotency::default();
        app.services.identity.admin.create_user(SYSTEM, tenant_id, new_user, &idempotency).await?;
    }
    Ok(())
}

/// Runs the outbox workers until no job is waiting, or for about half a minute.
async fn run_jobs(app: &App) -> Result<()> {
    let db = &app.services.cx.db;
    let stop = CancellationToken::new();
    let workers = outbox::run(db.clone(), app.job_handlers()?, Lane::ALL, stop.clone());

    let wait_until_idle = async {
        let _stop_workers_on_exit = stop.clone().drop_guard();
        for _ in 0..MAX_POLLS {
            let backlogs = inspection::backlogs(db, SYSTEM).await?;
            if backlogs.iter().all(|backlog| backlog.waiting == 0) {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Ok(())
    };
    let ((), result) = tokio::join!(workers, wait_until_idle);
    result
}
