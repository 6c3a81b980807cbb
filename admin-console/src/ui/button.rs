//! A form that consists of one button, with an optional confirmation.

use std::fmt::Display;

use askama::Template;
use askama::filters::HtmlSafe;
use foundation::i18n::{Message, Translate};

use super::PageContext;

/// It renders nothing for a read-only admin.
#[derive(Template)]
#[template(path = "ui/button.html")]
pub struct Button<'a> {
    page: &'a PageContext,
    action: &'a str,
    id: String,
    label: String,
    class: &'static str,
    question: Option<String>,
}

impl Button<'_> {
    /// Sets the CSS classes. By default the button looks like a link.
    pub fn class(self, class: &'static str) -> Self {
        Self { class, ..self }
    }

    /// Makes the button ask `question` before it posts.
    pub fn confirm(self, question: impl Translate) -> Self {
        Self { question: Some(self.page.t(question)), ..self }
    }
}

impl HtmlSafe for Button<'_> {}

impl PageContext {
    /// A button that posts `action`, with the `id` of the thing to act on.
    pub fn button<'a>(
        &'a self,
        action: &'a str,
        id: impl Display,
        label: impl Translate,
    ) -> Button<'a> {
        Button {
            page: self,
            action,
            id: id.to_string(),
            label: self.t(label),
            class: "link",
            question: None,
        }
    }
}
