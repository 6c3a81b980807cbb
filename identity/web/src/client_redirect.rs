//! Sends the response to an authorization request back to the application.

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

/// Renders a form that a script submits to another site at once. `label` is the text of its button,
/// for browsers that run no scripts.
pub fn auto_post(
    browser: &Browser,
    label: Message,
    action: &str,
    fields: &[(&str, &str)],
) -> Result<Response> {
    let label = &browser.locale.t(label);
    View::card(label, &PostPage { label, action, fields })?.allow_external_redirect().show(browser)
}

/// Sends `parameters` to the redirect URI, together with `state` and `iss` (RFC 9207). They go in
/// the query string, or in a form if the application asked for `response_mode=form_post`.
pub fn send(
    reply_to: &ClientRedirect,
    cx: &Context,
    browser: &Browser,
    parameters: &[(&str, &str)],
) -> Result<Response> {
    let mut fields = parameters.to_vec();
    fields.extend(reply_to.state.as_deref().map(|state| ("state", state)));
    fields.push(("iss", cx.public_url.as_str()));
    if !reply_to.by_post {
        return Ok(browser.redirect_to_url(&with_query(&reply_to.redirect_uri, &fields)));
    }
    auto_post(browser, Message::OpenApplication, &reply_to.redirect_uri, &fields)
}

/// Sends an error response (RFC 6749 section 4.1.2.1).
pub fn send_error(
    reply_to: &ClientRedirect,
    cx: &Context,
    browser: &Browser,
    error: &OAuthError,
) -> Result<Response> {
    let parameters = [("error", error.error), ("error_description", &error.error_description)];
    send(reply_to, cx, browser, &parameters)
}
