//! The answer to an authorization request, on its way to the application.

use askama::Template;
use axum::response::Response;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use foundation::{Context, Result};
use identity_authn::authorization_request::ClientRedirect;
use identity_authn::login_flow::with_query;
use identity_oauth::error::OAuthError;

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
    label: Message,
    action: &str,
    fields: &[(&str, &str)],
) -> Result<Response> {
    let label = &browser.locale.t(label);
    View::card(label, &PostPage { label, action, fields })?.leaving_site().show(browser)
}

/// Sends these parameters with `state`, and `iss` (RFC 9207).
pub fn send(
    to: &ClientRedirect,
    cx: &Context,
    browser: &Browser,
    parameters: &[(&str, &str)],
) -> Result<Response> {
    let mut fields = parameters.to_vec();
    fields.extend(to.state.as_deref().map(|state| ("state", state)));
    fields.push(("iss", cx.public_url.as_str()));
    if !to.by_post {
        return Ok(browser.leave_for(&with_query(&to.redirect_uri, &fields)));
    }
    auto_post(browser, Message::OpenApplication, &to.redirect_uri, &fields)
}

pub fn fail(
    to: &ClientRedirect,
    cx: &Context,
    browser: &Browser,
    error: &OAuthError,
) -> Result<Response> {
    send(
        to,
        cx,
        browser,
        &[("error", error.error), ("error_description", &error.error_description)],
    )
}
