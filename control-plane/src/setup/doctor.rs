//! `tenantry doctor`: looks at each part of an installation, and changes nothing.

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

use crate::app::{App, Hooks};
use crate::config::Config;
use crate::drift;

/// Leases and revocations depend on clocks that agree.
const MAX_DRIFT: TimeDelta = TimeDelta::seconds(2);
const MAX_WAIT: TimeDelta = TimeDelta::minutes(10);
const MAX_ANSWER_BYTES: usize = 1024 * 1024;

pub async fn examine(config: Arc<Config>) -> Result<Vec<Diagnosis>> {
    let tiers = config.tiers.iter().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
    let mut found = vec![Diagnosis::good("config", format!("valid, with the tiers {tiers}"))];
    let app = App::open(config.clone(), &Hooks::default()).await;
    match &app {
        Ok(app) => {
            let kind = if app.services.cx.db.is_postgres() { "PostgreSQL" } else { "SQLite" };
            found.push(Diagnosis::good("database", format!("{kind}; schema and master key fit")));
            found.extend(baseline(app).await?);
            found.extend(held(app).await?);
            found.push(clock(app).await?);
            found.push(outbox(app).await?);
            found.extend(app.services.provisioning.diagnose().await);
        }
        Err(error) => {
            let advice =
                "mend this first: baseline, clock and resources cannot be checked until then";
            found.push(Diagnosis::bad("database", format!("{error:#}"), advice));
        }
    }
    found.push(Mailer::new(&config.mail, &config.server.data_dir)?.diagnose().await);
    found.extend(billing_adapter::diagnose(&config.billing, &config.tiers).await?);
    found.push(public_url(&config, app.as_ref().ok()).await?);
    Ok(found)
}

async fn baseline(app: &App) -> Result<Vec<Diagnosis>> {
    let (App { config, services, .. }, mut pending) = (app, drift::differences(app).await?);
    // A pool that cannot be planned shows under its resource.
    let pools = services.provisioning.plan_pools().await.unwrap_or_default();
    pending.extend(
        pools.iter().map(|pool| format!("bring the pool {} to version {}", pool.name, pool.to)),
    );
    let mut found = vec![match pending.join("; ") {
        none if none.is_empty() => Diagnosis::good("baseline", "it matches the config"),
        changes => Diagnosis::bad(
            "baseline",
            format!("still to do: {changes}"),
            "run `tenantry bootstrap`",
        ),
    }];
    for (status, tier, count) in services.tenants.census(&Actor::System).await? {
        if status != tenants::Status::Deleted && config.tiers.get(&tier).is_err() {
            let detail = format!("it is not in the config, yet has {status} tenants: {count}");
            found.push(Diagnosis::bad(
                format!("tier {tier}"),
                detail,
                "put it back, and move them first",
            ));
        }
    }
    Ok(found)
}

async fn held(app: &App) -> Result<Option<Diagnosis>> {
    let since = hold::since(&app.services.cx.db).await?;
    Ok(since.map(|since| {
        let since = since.format("%F %R UTC");
        let detail = format!("held since it was restored on {since}. {}", hold::EFFECT);
        Diagnosis::doubtful("restore", detail, hold::ADVICE)
    }))
}

async fn outbox(app: &App) -> Result<Diagnosis> {
    let cx = &app.services.cx;
    let backlogs = inspection::backlogs(&cx.db, &Actor::System).await?;
    let late = backlogs.iter().filter_map(|backlog| {
        let age = Some(cx.now() - backlog.since?).filter(|age| *age > MAX_WAIT)?;
        Some(format!("{} jobs have waited up to {}", backlog.lane, text::duration(age)))
    });
    Ok(match late.collect::<Vec<_>>().join("; ") {
        none if none.is_empty() => Diagnosis::good("outbox", "no job is late"),
        late => Diagnosis::doubtful("outbox", late, "start a worker, or see the console's outbox"),
    })
}

async fn clock(app: &App) -> Result<Diagnosis> {
    let (cx, advice) = (&app.services.cx, "run NTP on every node and on the database's host");
    let before = cx.now();
    let (theirs, reference) = match cx.db.server_time().await? {
        Some(time) => (time, "the database's"),
        None => {
            let (all, one) = (EventFilter::default(), Paging::first(1));
            let newest = events::list(&cx.db, &Actor::System, all, &one).await?.items.pop();
            (newest.map_or(before, |event| event.created_at), "the newest event")
        }
    };
    let (behind, ahead) = (theirs - cx.now(), before - theirs);
    Ok(if behind > MAX_DRIFT {
        Diagnosis::bad("clock", format!("{} behind {reference}", text::duration(behind)), advice)
    } else if !cx.db.is_postgres() {
        Diagnosis::good("clock", "not behind the newest event; there is no other clock to ask")
    } else if ahead > MAX_DRIFT {
        Diagnosis::bad("clock", format!("{} ahead of {reference}", text::duration(ahead)), advice)
    } else {
        Diagnosis::good("clock", "agrees with the database's")
    })
}

async fn public_url(config: &Config, app: Option<&App>) -> Result<Diagnosis> {
    const SUBJECT: &str = "public URL";
    let url = &config.server.public_url;
    let http = egress::client_for(url.as_str()).timeout(Duration::from_secs(10)).build()?;
    let answer = match http.get(url.join("/oauth/jwks")).send().await {
        Ok(answer) => answer,
        Err(error) => {
            let advice =
                "start `tenantry serve`; if it runs, check DNS, the certificate and the proxy";
            let detail =
                format!("{} cannot be reached from here: {}", url.as_str(), egress::explain(error));
            return Ok(Diagnosis::doubtful(SUBJECT, detail, advice));
        }
    };
    let status = answer.status();
    let body = egress::read(answer, MAX_ANSWER_BYTES).await.unwrap_or_default();
    let served = serde_json::from_slice::<Value>(&body).unwrap_or_default();
    let advice =
        "have the proxy pass server.public_url to this installation, with its path unchanged";
    let Some(served) = served["keys"].as_array() else {
        return Ok(Diagnosis::bad(
            SUBJECT,
            format!("/oauth/jwks answers {status}, without keys"),
            advice,
        ));
    };
    if let Some(app) = app {
        let ours = app.services.identity.signing_keys(&Actor::System).await?;
        if !ours.iter().any(|key| served.iter().any(|jwk| jwk["kid"] == key.id.as_str())) {
            return Ok(Diagnosis::bad(SUBJECT, "it leads to another installation", advice));
        }
    }
    let parsed = reqwest::Url::parse(url.as_str())?;
    let host = parsed.host_str().context("the public URL has no host")?;
    Ok(if url.is_https() || ["localhost", "127.0.0.1", "[::1]"].contains(&host) {
        Diagnosis::good(SUBJECT, format!("{} answers", url.as_str()))
    } else {
        let advice = "put a proxy with TLS in front, and make server.public_url https";
        Diagnosis::doubtful(SUBJECT, "passwords and tokens travel unencrypted", advice)
    })
}
