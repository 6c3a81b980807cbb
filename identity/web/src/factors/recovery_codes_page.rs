//! The page that shows new recovery codes.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};

#[derive(Template)]
#[template(path = "recovery_codes.html")]
struct CodesPage<'a> {
    browser: &'a Browser,
    codes: &'a [String],
    next_route: &'a str,
}

/// Shows the codes, which cannot be shown again later. The page's button leads to `next_route`.
pub fn show(browser: &Browser, codes: &[String], next_route: &str) -> Result<Response> {
    View::card(browser.locale.t(Message::RecoveryTitle), &CodesPage { browser, codes, next_route })?
        .show(browser)
}
