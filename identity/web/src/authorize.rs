//! The authorization endpoint (OIDC Core section 3.1.2).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::Response;
use foundation::Result;
use foundation::http::{Query, parse_form, read_body};
use foundation::pages::Browser;
use identity_oauth::authorize::RequestCheck;
use identity_oauth::authorize::parameters::AuthorizeParameters;
use identity_records::accounts::login_area::LoginArea;

use crate::{Web, client_redirect};

pub async fn by_get(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(parameters): Query<AuthorizeParameters>,
) -> Result<Response> {
    authorize(&web, browser, parameters).await
}

pub async fn by_post(
    State(web): State<Arc<Web>>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    authorize(&web, browser, parse_form(&read_body(request).await?)?).await
}

async fn authorize(
    web: &Web,
    mut browser: Browser,
    given: AuthorizeParameters,
) -> Result<Response> {
    match web.oauth.check_authorization_request(given, browser.locale).await? {
        RequestCheck::Accepted(request, tenant) => {
            let flow = web.authn.begin_flow(&mut browser, *request, tenant.map(|t| *t))?;
            let session = web.sessions.current_session(&browser, LoginArea::Users).await?;
            web.continue_flow(&browser, &flow, session).await
        }
        RequestCheck::Rejected(to, error) => client_redirect::fail(&to, &web.cx, &browser, &error),
    }
}
