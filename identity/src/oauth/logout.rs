//! Logout that an application asks for (OpenID Connect RP-Initiated Logout).

use askama::Template;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::{Query, parse_form, read_body};
use foundation::pages::{Browser, Form, View};
use foundation::{Error, Result};
use serde::{Deserialize, Serialize};

use super::grants;
use super::reply::with_query;
use crate::sign_in::Door;
use crate::tokens::IdTokenHint;
use crate::{Identity, clients};

#[derive(Serialize, Deserialize)]
pub struct Parameters {
    id_token_hint: Option<String>,
    client_id: Option<String>,
    post_logout_redirect_uri: Option<String>,
    state: Option<String>,
    ui_locales: Option<String>,
}

#[derive(Template)]
#[template(path = "logout.html")]
struct ConfirmPage<'a> {
    browser: &'a Browser,
    email: &'a str,
    query: String,
}

impl Parameters {
    fn query(&self) -> Result<String> {
        serde_urlencoded::to_string(self).map_err(Error::internal)
    }

    /// Gives the hint and where to go afterwards. Errors are shown, and never sent.
    async fn check(
        &self,
        identity: &Identity,
        browser: &Browser,
    ) -> Result<(Option<IdTokenHint>, String)> {
        let refusal =
            |key| Error::new(StatusCode::BAD_REQUEST, "invalid_request", browser.locale.t(key));
        let hint = self.id_token_hint.as_ref().map(|token| {
            let is_callers =
                |hint: &IdTokenHint| self.client_id.as_ref().is_none_or(|id| *id == hint.aud);
            identity.id_token_hint(token).filter(is_callers).ok_or_else(|| refusal("error-hint"))
        });
        let hint = hint.transpose()?;
        let Some(uri) = &self.post_logout_redirect_uri else {
            return Ok((hint, identity.cx.public_url.join("/signed-out")));
        };
        let id = hint.as_ref().map(|hint| &hint.aud).or(self.client_id.as_ref());
        let client = clients::store::find(&identity.cx.db, id.map_or("", String::as_str)).await?;
        let client = client.ok_or_else(|| refusal("error-client"))?;
        if clients::resolve(&identity.cx.db, &client.after_logout(), uri).await?.is_none() {
            return Err(refusal("error-logout-redirect"));
        }
        let state = Vec::from_iter(self.state.as_deref().map(|state| ("state", state)));
        Ok((hint, with_query(uri, &state)))
    }
}

/// Anyone can link here, so only an ID token of the person who is signed in skips the question.
pub async fn by_get(
    State(identity): State<Identity>,
    mut browser: Browser,
    Query(given): Query<Parameters>,
) -> Result<Response> {
    let wanted = given.ui_locales.as_deref().and_then(foundation::i18n::Locale::negotiate);
    browser.locale = wanted.unwrap_or(browser.locale);
    let (hint, onward) = given.check(&identity, &browser).await?;
    match identity.sign_in_at(&browser, Door::Users).await? {
        Some(found) if hint.as_ref().is_none_or(|hint| hint.sub != found.account.id) => {
            let page = ConfirmPage {
                browser: &browser,
                email: &found.account.label,
                query: given.query()?,
            };
            View::card(browser.locale.t("sign-out"), &page)?.leaving_site().show(&browser)
        }
        _ => finish(&identity, browser, hint, &onward).await,
    }
}

/// A POST from another site comes without our cookie, which the GET then has.
pub async fn by_post(browser: Browser, request: Request) -> Result<Response> {
    let given: Parameters = parse_form(&read_body(request).await?)?;
    let url = browser.url_of(&format!("/oauth/logout?{}", given.query()?));
    Ok(axum::response::IntoResponse::into_response(axum::response::Redirect::to(&url)))
}

pub async fn confirm(
    State(identity): State<Identity>,
    browser: Browser,
    Query(given): Query<Parameters>,
    _: Form,
) -> Result<Response> {
    let (hint, onward) = given.check(&identity, &browser).await?;
    finish(&identity, browser, hint, &onward).await
}

async fn finish(
    identity: &Identity,
    mut browser: Browser,
    hint: Option<IdTokenHint>,
    onward: &str,
) -> Result<Response> {
    if let Some(hint) = hint {
        let mut tx = identity.cx.db.begin().await?;
        grants::end_unless_offline(&mut tx, hint.sid).await?;
        tx.commit().await?;
    }
    identity.sign_browser_out(&mut browser, Door::Users).await?;
    Ok(browser.leave_for(onward))
}

pub async fn signed_out(browser: Browser) -> Result<Response> {
    super::notice(&browser, "signed-out-title", "signed-out-lead")
}
