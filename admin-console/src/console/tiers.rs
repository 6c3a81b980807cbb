//! A read-only view of the tiers in the config.

use askama::Template;
use axum::response::Response;
use foundation::Result;

use crate::request::AdminRequest;
use crate::ui::format::{group_digits, humanize};

#[derive(Template)]
#[template(path = "console/tiers.html")]
struct TiersPage<'a> {
    request: &'a AdminRequest,
}

pub async fn show(request: AdminRequest) -> Result<Response> {
    request.layout("Tiers", &TiersPage { request: &request })?.into_response()
}
