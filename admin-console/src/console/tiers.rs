//! The tiers, as the config has them.

use askama::Template;
use axum::response::Response;
use foundation::Result;

use crate::ui::labels::{figure, sentence};
use crate::visit::Visit;

#[derive(Template)]
#[template(path = "console/tiers.html")]
struct TiersPage<'a> {
    v: &'a Visit,
}

pub async fn show(v: Visit) -> Result<Response> {
    v.page("Tiers", &TiersPage { v: &v })?.show()
}
