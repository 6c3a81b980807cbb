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
    next: &'a str,
}

/// The only time that the codes are shown. `next` is a route.
pub fn show(browser: &Browser, codes: &[String], next: &str) -> Result<Response> {
    View::card(browser.locale.t(Message::RecoveryTitle), &CodesPage { browser, codes, next })?
        .show(browser)
}
