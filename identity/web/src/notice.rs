//! A page with only a heading and one sentence, shown at the end of a flow.

use askama::Template;
use axum::response::Response;
use foundation::Result;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};

#[derive(Template)]
#[template(path = "notice.html")]
struct NoticePage<'a> {
    title: &'a str,
    text: String,
}

/// Renders `title` and `text` in the browser's language.
pub fn notice(browser: &Browser, title: Message, text: Message) -> Result<Response> {
    let title = &browser.locale.t(title);
    View::card(title, &NoticePage { title, text: browser.locale.t(text) })?.show(browser)
}
