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

/// `GET /oauth/authorize`: takes the parameters from the query string.
pub async fn handle_get(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(parameters): Query<AuthorizeParameters>,
) -> Result<Response> {
    authorize(&web, browser, parameters).await
}

/// `POST /oauth/authorize`: takes the parameters from a form. The form comes from the application's
/// site, so it has no CSRF token.
pub async fn handle_post(
    State(web): State<Arc<Web>>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    let parameters = parse_form(&read_body(request).await?)?;
    authorize(&web, browser, parameters).await
}

/// Validates the request, and starts a sign-in flow for it.
async fn authorize(
    web: &Web,
    mut browser: Browser,
    parameters: AuthorizeParameters,
) -> Result<Response> {
    match web.oauth.check_authorization_request(parameters, browser.locale).await? {
        RequestCheck::Accepted(request, tenant) => {
            let flow =
                web.authn.begin_flow(&mut browser, *request, tenant.map(|tenant| *tenant))?;
            let session = web.sessions.current_session(&browser, LoginArea::Users).await?;
            web.continue_flow(&browser, &flow, session).await
        }
        RequestCheck::Rejected(reply_to, error) => {
            client_redirect::send_error(&reply_to, &web.cx, &browser, &error)
        }
    }
}
