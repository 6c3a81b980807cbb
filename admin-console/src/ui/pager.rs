//! The links to the first and the next page of a list.

use askama::Template;
use askama::filters::HtmlSafe;
use foundation::i18n::Message;

use super::PageContext;

#[derive(Template)]
#[template(path = "ui/pager.html")]
pub struct Pager<'a> {
    page: &'a PageContext,
    first: Option<String>,
    next: Option<String>,
}

impl HtmlSafe for Pager<'_> {}

impl PageContext {
    pub fn pager(&self, next_cursor: &Option<String>) -> Pager<'_> {
        let url_at = |cursor: &str| self.url_with_query(&self.query.with("cursor", cursor));
        let first = self.query.has("cursor").then(|| url_at(""));
        let next = next_cursor.as_deref().map(url_at);
        Pager { page: self, first, next }
    }
}
