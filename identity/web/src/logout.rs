//! The pages of a logout that an application asks for.

use std::sync::Arc;

use askama::Template;
use axum::extract::{Request, State};
use axum::response::Response;
use foundation::Result;
use foundation::http::{Query, parse_form, read_body};
use foundation::i18n::Message;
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
    query: String,
}

/// Anyone can link here, so only an ID token of the person who is signed in skips the question.
pub async fn by_get(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(given): Query<LogoutParameters>,
) -> Result<Response> {
    let wanted = given.ui_locales.as_deref().and_then(foundation::i18n::Locale::negotiate);
    browser.locale = wanted.unwrap_or(browser.locale);
    let (hint, onward) = given.check(&web.oauth, &browser).await?;
    match web.sessions.current_session(&browser, LoginArea::Users).await? {
        Some(found) if hint.as_ref().is_none_or(|hint| hint.sub != found.account.id) => {
            let page = ConfirmPage {
                browser: &browser,
                email: &found.account.label,
                query: given.query()?,
            };
            View::card(browser.locale.t(Message::SignOut), &page)?.leaving_site().show(&browser)
        }
        _ => finish(&web, browser, hint, &onward).await,
    }
}

/// A POST from another site comes without our cookie, which the GET then has.
pub async fn by_post(browser: Browser, request: Request) -> Result<Response> {
    let given: LogoutParameters = parse_form(&read_body(request).await?)?;
    let url = browser.url_of(&format!("/oauth/logout?{}", given.query()?));
    Ok(axum::response::IntoResponse::into_response(axum::response::Redirect::to(&url)))
}

pub async fn confirm(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(given): Query<LogoutParameters>,
    _: Form,
) -> Result<Response> {
    let (hint, onward) = given.check(&web.oauth, &browser).await?;
    finish(&web, browser, hint, &onward).await
}

async fn finish(
    web: &Web,
    mut browser: Browser,
    hint: Option<IdTokenHint>,
    onward: &str,
) -> Result<Response> {
    web.oauth.end_session_for_client(&mut browser, hint).await?;
    Ok(browser.leave_for(onward))
}

pub async fn signed_out(browser: Browser) -> Result<Response> {
    notice(&browser, Message::SignedOutTitle, Message::SignedOutLead)
}
