//! The list of tenants, with its search and filters.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::paging::Page;
use onboarding::TenantView;
use tenants::Status;

use crate::request::AdminRequest;
use crate::ui::format::FormatTime;
use crate::ui::{English, Field, HasBadge};

#[derive(Template)]
#[template(path = "console/tenant_list.html")]
struct TenantListPage<'a> {
    request: &'a AdminRequest,
    tenants: &'a Page<TenantView>,
}

impl TenantListPage<'_> {
    fn status_filter(&self) -> Field<'_> {
        let field = self.request.filter_field("status", English("Status"));
        let mut menu = field.choice("", English("Any status"));
        for status in Status::ALL {
            menu = menu.choice(status, English(status.badge().text));
        }
        menu
    }

    fn tier_filter(&self) -> Field<'_> {
        let names = self.request.services().tenants.tiers.iter().map(|(name, _)| name);
        let field = self.request.filter_field("tier", English("Tier"));
        field.choice("", English("Any tier")).choices(names)
    }
}

pub async fn show(request: AdminRequest) -> Result<Response> {
    let onboarding = &request.console.onboarding;
    let filter = request.parse_query()?;
    let tenants = onboarding.tenants(&request.actor, filter, &request.paging()?).await?;

    let body = TenantListPage { request: &request, tenants: &tenants };
    let mut layout = request.layout("Tenants", &body)?;
    if !tenants.items.is_empty() {
        let path = format!("/tenants.csv?{}", request.query.without("cursor").encode());
        layout = layout.with_button(English("Export CSV"), request.route_to(&path));
    }
    if !request.is_read_only {
        layout = layout
            .with_button(English("Import"), request.route_to("/tenants/import"))
            .with_button(English("New tenant"), request.route_to("/tenants/new"));
    }
    layout.live(tenants.items.iter().any(TenantView::is_changing)).into_response()
}
