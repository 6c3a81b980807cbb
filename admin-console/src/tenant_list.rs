//! The list of tenants.

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::pages::View;
use foundation::paging::Paging;
use onboarding::TenantView;
use tenants::{Status, TenantFilter};

use crate::Console;
use crate::admin::Admin;
use crate::labels::{Badged, Dated};

#[derive(Template)]
#[template(path = "tenant_list.html")]
struct TenantList<'a> {
    admin: &'a Admin,
    tenants: &'a [TenantView],
    filter: &'a TenantFilter,
    tiers: Vec<&'a str>,
    /// The filter as a query string, for the links between pages.
    query: String,
    is_first_page: bool,
    next_cursor: Option<&'a str>,
}

pub async fn show(
    State(console): State<Console>,
    admin: Admin,
    Query(filter): Query<TenantFilter>,
    Query(paging): Query<Paging>,
) -> Result<Response> {
    let page = console.onboarding.tenants(&admin.actor, filter.clone(), &paging).await?;
    let list = TenantList {
        admin: &admin,
        tenants: &page.items,
        filter: &filter,
        tiers: console.services.tenants.tiers.iter().map(|(name, _)| name).collect(),
        query: serde_urlencoded::to_string(&filter).unwrap_or_default(),
        is_first_page: paging.cursor.is_none(),
        next_cursor: page.next_cursor.as_deref(),
    };
    let changing = page.items.iter().any(TenantView::is_changing);
    View::bare("Tenants", &list)?.live(changing).show(&admin.browser)
}
