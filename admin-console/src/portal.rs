//! The portal's billing page, which a suspended tenant's admin can still open.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use billing_adapter::{BillingView, Dunning, ProviderKind};
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use foundation::{Actor, Error, Result};
use serde::Deserialize;
use tenants::Tenant;

use crate::Console;

#[derive(Deserialize)]
pub struct Fields {
    /// An id or slug. Someone who administers one tenant can leave it out.
    tenant: Option<String>,
}

#[derive(Template)]
#[template(path = "portal/billing.html")]
struct BillingPage<'a> {
    browser: &'a Browser,
    tenant: &'a Tenant,
    account: &'a BillingView,
    is_unreachable: bool,
}

pub async fn show(
    State(console): State<Console>,
    browser: Browser,
    Query(fields): Query<Fields>,
) -> Result<Response> {
    match admit(&console, &browser, &fields).await? {
        Ok((tenant, actor)) => page(&console, &browser, &actor, &tenant, false).await,
        Err(detour) => Ok(*detour),
    }
}

pub async fn pay(
    State(console): State<Console>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let (tenant, actor) = match admit(&console, &browser, &fields).await? {
        Ok(admitted) => admitted,
        Err(detour) => return Ok(*detour),
    };
    match console.services.billing.payment_link(&actor, tenant.id).await {
        Ok(link) => Ok(browser.leave_for(&link.url)),
        Err(error) if error.code == "provider_unavailable" => {
            page(&console, &browser, &actor, &tenant, true).await
        }
        Err(error) => Err(error),
    }
}

pub async fn check(
    State(console): State<Console>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let (tenant, actor) = match admit(&console, &browser, &fields).await? {
        Ok(admitted) => admitted,
        Err(detour) => return Ok(*detour),
    };
    console.services.billing.check_payment(&actor, tenant.id).await?;
    Ok(browser.leave_for(&console.services.billing.page_url(tenant.id)))
}

async fn page(
    console: &Console,
    browser: &Browser,
    actor: &Actor,
    tenant: &Tenant,
    is_unreachable: bool,
) -> Result<Response> {
    let account = console.services.billing.find(actor, tenant.id).await?;
    let account = account.ok_or_else(|| Error::not_found("billing account"))?;
    let page = BillingPage { browser, tenant, account: &account, is_unreachable };
    let status = if is_unreachable { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    let view = View::card(browser.locale.t("payment-title"), &page)?.status(status);
    view.live(account.dunning.is_some() && !is_unreachable).leaving_site().show(browser)
}

async fn admit(
    console: &Console,
    browser: &Browser,
    fields: &Fields,
) -> Result<Result<(Tenant, Actor), Box<Response>>> {
    let tenant = fields.tenant.as_deref();
    let query = serde_urlencoded::to_string([("tenant", tenant)]).unwrap_or_default();
    console
        .services
        .identity
        .tenant_admin(browser, tenant, &format!("/portal/billing?{query}"))
        .await
}
