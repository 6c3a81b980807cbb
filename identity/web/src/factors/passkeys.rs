//! The routes that receive a browser's WebAuthn response, to add a passkey or sign in with one.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::Result;
use foundation::pages::{Browser, Form};
use identity_authn::login_flow::LoginFlowFields;
use identity_records::accounts::login_area::LoginArea;
use serde::Deserialize;

use crate::Web;
use crate::factors::enrolment;
use crate::steps::{LoginStep, Resumed};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    /// The state of the WebAuthn ceremony, as the page was given it.
    state: String,
    /// The authenticator's response, which the page's script fills in.
    credential: String,
}

/// `POST /account/passkey`: registers a new passkey.
pub async fn add(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let mut step = match enrolment::resume_for_enrolment(web, browser, area, fields.flow).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };
    let LoginStep { web, browser, session, .. } = &mut *step;
    let added =
        web.authn.enrol_passkey(browser, session, &fields.state, &fields.credential).await?;
    enrolment::after_enrolment(*step, added).await
}

/// `POST /login/passkey`: signs in with a passkey.
pub async fn log_in(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    mut browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, area, fields.flow).await?;
    let session = web
        .authn
        .log_in_with_passkey(&mut browser, &flow, &fields.state, &fields.credential)
        .await?;
    web.continue_flow(&browser, &flow, Some(session)).await
}
