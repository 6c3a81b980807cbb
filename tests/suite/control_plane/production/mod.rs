//! Tests of running in production: several nodes, overload, metrics, traces and the audit log.

mod audit;
mod metrics;
mod nodes;
mod overload;
mod traces;

use rustix::process::Signal;

use crate::harness::api::new_tenant;
use crate::harness::process::ServerProcess;
use crate::harness::*;

/// The status of a GET request, or 0 if the connection fails.
async fn status_of(url: &str) -> u16 {
    http().get(url).send().await.map_or(0, |response| response.status().as_u16())
}

async fn wait_for_http_status(url: &str, status: u16) {
    let what = format!("{status} from {url}");
    wait_until(&what, async || status_of(url).await == status).await;
}

/// Has the tenant's admin accept the invitation, and returns an application to sign in to.
async fn accept_invitation(site: &Site, tenant: &Tenant) -> RelyingParty {
    let mut admin = Browser::new();
    admin.open(&site.inbox().take(&tenant.admin).await.link()).await;
    admin.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to");
    RelyingParty::discover(&site.url(), "app", Some("app secret+/%")).await
}
