//! `tenantry doctor`: checks each part of an installation, and changes nothing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::TimeDelta;
use foundation::diagnosis::Diagnosis;
use foundation::events::{self, EventFilter};
use foundation::mail::Mailer;
use foundation::outbox::inspection;
use foundation::paging::Paging;
use foundation::{Actor, egress, hold, text};
use serde_json::Value;
use tenants::TenantCount;

use super::drift;
use crate::app::{App, Hooks};
use crate::config::Config;

/// Job leases and token revocations only work if the nodes' clocks agree.
const MAX_CLOCK_SKEW: TimeDelta = TimeDelta::seconds(2);
/// A job that has waited longer than this is reported as late.
const MAX_JOB_WAIT: TimeDelta = TimeDelta::minutes(10);
const JWKS_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_JWKS_BYTES: usize = 1024 * 1024;

/// Runs every check. If the database cannot be opened, the checks that do not need it still run.
pub async fn run_checks(config: Arc<Config>) -> Result<Vec<Diagnosis>> {
    let tier_names: Vec<_> = config.tiers.iter().map(|(name, _)| name).collect();
    let config_detail = format!("valid, with the tiers {}", tier_names.join(", "));
    let mut results = vec![Diagnosis::ok("config", config_detail)];

    let app = App::open(config.clone(), &Hooks::default()).await;
    match &app {
        Ok(app) => {
            let kind = if app.services.cx.db.is_postgres() { "PostgreSQL" } else { "SQLite" };
            results.push(Diagnosis::ok(
                "database",
                format!("{kind}; the schema and the master key are correct"),
            ));
            results.push(check_baseline(app).await?);
            results.extend(check_tiers_in_use(app).await?);
            results.extend(check_hold(app).await?);
            results.push(check_clock(app).await?);
            results.push(check_outbox(app).await?);
            results.extend(app.services.provisioning.diagnose().await);
        }
        Err(error) => {
            let advice =
                "fix this first: baseline, clock and resources cannot be checked until then";
            results.push(Diagnosis::failed("database", format!("{error:#}"), advice));
        }
    }

    results.push(Mailer::new(&config.mail, &config.server.data_dir)?.diagnose().await);
    results.extend(billing_adapter::diagnose(&config.billing, &config.tiers).await?);
    results.push(check_public_url(&config, app.as_ref().ok()).await?);
    Ok(results)
}

/// Checks whether `tenantry bootstrap` has anything left to do.
async fn check_baseline(app: &App) -> Result<Diagnosis> {
    let mut pending = drift::differences(app).await?;
    // An error is ignored here, because the check of that pool's resource reports it.
    for pool in app.services.provisioning.plan_pools().await.unwrap_or_default() {
        pending.push(format!("bring the pool {} to version {}", pool.name, pool.to));
    }

    if pending.is_empty() {
        return Ok(Diagnosis::ok("baseline", "it matches the config"));
    }
    let detail = format!("still to do: {}", pending.join("; "));
    Ok(Diagnosis::failed("baseline", detail, "run `tenantry bootstrap`"))
}

/// Reports each tier that has tenants but has been removed from the config.
async fn check_tiers_in_use(app: &App) -> Result<Vec<Diagnosis>> {
    let mut problems = Vec::new();
    for TenantCount { status, tier, count } in app.services.tenants.counts(&Actor::System).await? {
        if status != tenants::Status::Deleted && app.config.tiers.get(&tier).is_err() {
            let detail = format!("it is not in the config, yet has {status} tenants: {count}");
            let advice = "put it back, and move them first";
            problems.push(Diagnosis::failed(format!("tier {tier}"), detail, advice));
        }
    }
    Ok(problems)
}

/// Warns if destructive jobs are still on hold after a restore from a backup.
async fn check_hold(app: &App) -> Result<Option<Diagnosis>> {
    let Some(since) = hold::since(&app.services.cx.db).await? else { return Ok(None) };
    let since = since.format("%F %R UTC");
    let detail = format!("held since it was restored on {since}. {}", hold::EFFECT);
    Ok(Some(Diagnosis::warning("restore", detail, hold::ADVICE)))
}

async fn check_outbox(app: &App) -> Result<Diagnosis> {
    let cx = &app.services.cx;
    let mut late_lanes = Vec::new();
    for backlog in inspection::backlogs(&cx.db, &Actor::System).await? {
        let Some(since) = backlog.since else { continue };
        let wait = cx.now() - since;
        if wait > MAX_JOB_WAIT {
            let wait = text::duration(wait);
            late_lanes.push(format!("{} jobs have waited up to {wait}", backlog.lane));
        }
    }

    if late_lanes.is_empty() {
        return Ok(Diagnosis::ok("outbox", "no job is late"));
    }
    let advice = "start a worker, or see the console's outbox";
    Ok(Diagnosis::warning("outbox", late_lanes.join("; "), advice))
}

/// Compares this machine's clock with PostgreSQL's. SQLite has no clock, so there the only check
/// is that the newest event is not in the future.
async fn check_clock(app: &App) -> Result<Diagnosis> {
    const ADVICE: &str = "run NTP on every node and on the database's host";
    let cx = &app.services.cx;

    // Our clock is read before and after the query, so that its latency does not count as skew.
    let before_query = cx.now();
    let (reference_time, reference_name) = match cx.db.server_time().await? {
        Some(time) => (time, "the database's"),
        None => {
            let filter = EventFilter::default();
            let mut page = events::list(&cx.db, &Actor::System, filter, &Paging::first(1)).await?;
            let time = page.items.pop().map_or(before_query, |event| event.created_at);
            (time, "the newest event")
        }
    };
    let behind = reference_time - cx.now();
    let ahead = before_query - reference_time;

    Ok(if behind > MAX_CLOCK_SKEW {
        let detail = format!("{} behind {reference_name}", text::duration(behind));
        Diagnosis::failed("clock", detail, ADVICE)
    } else if !cx.db.is_postgres() {
        Diagnosis::ok("clock", "not behind the newest event; there is no other clock to ask")
    } else if ahead > MAX_CLOCK_SKEW {
        let detail = format!("{} ahead of {reference_name}", text::duration(ahead));
        Diagnosis::failed("clock", detail, ADVICE)
    } else {
        Diagnosis::ok("clock", "agrees with the database's")
    })
}

/// Fetches the JWKS from the public URL, to check that the URL leads to this installation.
async fn check_public_url(config: &Config, app: Option<&App>) -> Result<Diagnosis> {
    const SUBJECT: &str = "public URL";
    const FIX_PROXY: &str =
        "have the proxy pass server.public_url to this installation, with its path unchanged";
    let url = &config.server.public_url;

    let http = egress::client_for(url.as_str()).timeout(JWKS_TIMEOUT).build()?;
    let response = match http.get(url.join("/oauth/jwks")).send().await {
        Ok(response) => response,
        Err(error) => {
            let cause = egress::describe_error(error);
            let detail = format!("{} cannot be reached from here: {cause}", url.as_str());
            let advice =
                "start `tenantry serve`; if it runs, check DNS, the certificate and the proxy";
            return Ok(Diagnosis::warning(SUBJECT, detail, advice));
        }
    };

    let status = response.status();
    let body = egress::read_body(response, MAX_JWKS_BYTES).await.unwrap_or_default();
    let jwks = serde_json::from_slice::<Value>(&body).unwrap_or_default();
    let Some(served_keys) = jwks["keys"].as_array() else {
        let detail = format!("/oauth/jwks answers {status}, without keys");
        return Ok(Diagnosis::failed(SUBJECT, detail, FIX_PROXY));
    };
    if let Some(app) = app {
        let our_keys = app.services.identity.admin.signing_keys(&Actor::System).await?;
        let is_served = |key_id: &str| served_keys.iter().any(|jwk| jwk["kid"] == key_id);
        if !our_keys.iter().any(|key| is_served(key.id.as_str())) {
            return Ok(Diagnosis::failed(SUBJECT, "it leads to another installation", FIX_PROXY));
        }
    }

    let parsed_url = reqwest::Url::parse(url.as_str())?;
    let host = parsed_url.host_str().context("the public URL has no host")?;
    let is_loopback = ["localhost", "127.0.0.1", "[::1]"].contains(&host);
    if !url.is_https() && !is_loopback {
        let advice = "put a proxy with TLS in front, and make server.public_url https";
        return Ok(Diagnosis::warning(SUBJECT, "passwords and tokens travel unencrypted", advice));
    }
    Ok(Diagnosis::ok(SUBJECT, format!("{} answers", url.as_str())))
}
