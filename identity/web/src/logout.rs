//! The pages for a logout that an application requests (OIDC RP-Initiated Logout).

use std::sync::Arc;

use askama::Template;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use foundation::Result;
use foundation::http::{Query, parse_form, read_body};
use foundation::i18n::{Locale, Message};
use foundation::pages::{Browser, Form, View};
use identity_oauth::logout::LogoutParameters;
use identity_records::accounts::login_area::LoginArea;
use identity_sessions::tokens::claims::IdTokenHint;

use crate::Web;
use crate::notice::notice;

#[derive(Template)]
#[template(path = "logout.html")]
struct ConfirmPage<'a> {
    browser: &'a Browser,
    email: &'a str,
    /// The logout parameters, which the form passes on in its URL.
    query: String,
}

/// `GET /oauth/logout`: asks the person to confirm. Any site can link here, so a signed-in person
/// skips the question only if the request has an ID token that was issued for them.
pub async fn handle_get(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(parameters): Query<LogoutParameters>,
) -> Result<Response> {
    let requested_locale = parameters.ui_locales.as_deref().and_then(Locale::negotiate);
    browser.locale = requested_locale.unwrap_or(browser.locale);
    let (hint, return_url) = parameters.check(&web.oauth, &browser).await?;
    match web.sessions.current_session(&browser, LoginArea::Users).await? {
        Some(session) if hint.as_ref().is_none_or(|hint| hint.sub != session.account.id) => {
            let page = ConfirmPage {
                browser: &browser,
                email: &session.account.label,
                query: parameters.query()?,
            };
            View::card(browser.locale.t(Message::SignOut), &page)?
                .allow_external_redirect()
                .show(&browser)
        }
        _ => finish(&web, browser, hint, &return_url).await,
    }
}

/// `POST /oauth/logout`: redirects to the GET route. A browser does not send the session cookie
/// with a cross-site POST, but does send it with the GET that follows.
pub async fn handle_post(browser: Browser, request: Request) -> Result<Response> {
    let parameters: LogoutParameters = parse_form(&read_body(request).await?)?;
    let url = browser.url_of(&format!("/oauth/logout?{}", parameters.query()?));
    Ok(Redirect::to(&url).into_response())
}

/// `POST /oauth/logout/confirm`: signs out. The unused `Form` extractor checks the CSRF token.
pub async fn confirm(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(parameters): Query<LogoutParameters>,
    _: Form,
) -> Result<Response> {
    let (hint, return_url) = parameters.check(&web.oauth, &browser).await?;
    finish(&web, browser, hint, &return_url).await
}

async fn finish(
    web: &Web,
    mut browser: Browser,
    hint: Option<IdTokenHint>,
    return_url: &str,
) -> Result<Response> {
    web.oauth.end_session_for_client(&mut browser, hint).await?;
    Ok(browser.redirect_to_url(return_url))
}

/// `GET /signed-out`: tells the person that they are signed out.
pub async fn signed_out(browser: Browser) -> Result<Response> {
    notice(&browser, Message::SignedOutTitle, Message::SignedOutLead)
}
