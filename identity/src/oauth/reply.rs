//! The answer to an authorization request, on its way to the application.

use askama::Template;
use axum::response::Response;
use foundation::pages::{Browser, View};
use foundation::{Context, Result};
use serde::{Deserialize, Serialize};

use super::error::OAuthError;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReturnAddress {
    pub redirect_uri: String,
    pub state: Option<String>,
    /// `response_mode=form_post`.
    pub by_post: bool,
}

#[derive(Template)]
#[template(path = "form_post.html")]
struct PostPage<'a> {
    label: &'a str,
    action: &'a str,
    fields: &'a [(&'a str, &'a str)],
}

/// A form to another site that sends itself. `label` is the key of its button's text.
pub fn auto_post(
    browser: &Browser,
    label: &str,
    action: &str,
    fields: &[(&str, &str)],
) -> Result<Response> {
    let label = &browser.locale.t(label);
    View::card(label, &PostPage { label, action, fields })?.leaving_site().show(browser)
}

pub fn with_query(uri: &str, pairs: &[(&str, &str)]) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    let joiner = if uri.contains('?') { '&' } else { '?' };
    if query.is_empty() { uri.to_owned() } else { format!("{uri}{joiner}{query}") }
}

impl ReturnAddress {
    /// Sends these parameters with `state`, and `iss` (RFC 9207).
    pub fn send(
        &self,
        cx: &Context,
        browser: &Browser,
        parameters: &[(&str, &str)],
    ) -> Result<Response> {
        let mut fields = parameters.to_vec();
        fields.extend(self.state.as_deref().map(|state| ("state", state)));
        fields.push(("iss", cx.public_url.as_str()));
        if !self.by_post {
            return Ok(browser.leave_for(&with_query(&self.redirect_uri, &fields)));
        }
        auto_post(browser, "open-application", &self.redirect_uri, &fields)
    }

    pub fn fail(&self, cx: &Context, browser: &Browser, error: &OAuthError) -> Result<Response> {
        self.send(
            cx,
            browser,
            &[("error", error.error), ("error_description", &error.error_description)],
        )
    }
}
