//! The page that says how something ended.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};

#[derive(Template)]
#[template(path = "notice.html")]
struct NoticePage<'a> {
    title: &'a str,
    lead: String,
}

/// A page that says how something ended, in the messages with these keys.
pub fn notice(browser: &Browser, title: Message, lead: Message) -> Result<Response> {
    let title = &browser.locale.t(title);
    View::card(title, &NoticePage { title, lead: browser.locale.t(lead) })?.show(browser)
}
