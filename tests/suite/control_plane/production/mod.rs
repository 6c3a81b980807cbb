//! Running it for real: several nodes, overload, and what operators watch.

mod audit;
mod metrics;
mod nodes;
mod overload;
mod traces;

use rustix::process::Signal;

use crate::harness::api::new_tenant;
use crate::harness::process::ServerProcess;
use crate::harness::*;

async fn status_of(url: &str) -> u16 {
    http().get(url).send().await.map_or(0, |answer| answer.status().as_u16())
}

async fn answers(url: &str, status: u16) {
    let what = format!("{status} from {url}");
    eventually(&what, async || (status_of(url).await == status).then_some(())).await;
}

/// Gives the admin their password, and the application that they can sign in to.
async fn join(site: &Site, tenant: &Tenant) -> RelyingParty {
    let mut admin = Browser::new();
    admin.open(&site.inbox().take(&tenant.admin).await.link()).await;
    admin.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to");
    RelyingParty::discover(&site.url(), "app", Some("app secret+/%")).await
}
