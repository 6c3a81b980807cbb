//! The page that unlocks an account after too many wrong second-factor codes.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form, View};
use serde::Deserialize;

use crate::Web;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    token: String,
}

#[derive(Template)]
#[template(path = "unlock.html")]
struct UnlockPage<'a> {
    browser: &'a Browser,
    token: &'a str,
    email: &'a str,
}

/// `GET /unlock`: opens the emailed link, and asks the person to confirm.
pub async fn show(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Fields { token }): Query<Fields>,
) -> Result<Response> {
    let account = web.authn.open_unlock_link(&token, browser.locale).await?;
    let page = UnlockPage { browser: &browser, token: &token, email: &account.label };
    View::card(browser.locale.t(Message::UnlockTitle), &page)?.show(&browser)
}

/// `POST /unlock`: unlocks the account, and redirects to its sign-in page.
pub async fn submit(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Form(Fields { token }): Form<Fields>,
) -> Result<Response> {
    let area = web.authn.unlock_with_link(&token, browser.locale).await?;
    Ok(browser.redirect(&area.route("/login")))
}
