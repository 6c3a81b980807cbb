//! The page on which someone sets up an authenticator app.

use std::sync::Arc;

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, Form};
use foundation::{Error, Result};
use identity_authn::factors::enrolment::FactorAdded;
use identity_authn::factors::passkeys::PasskeyCeremony;
use identity_authn::factors::totp::TotpSecret;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_records::accounts::login_area::LoginArea;
use identity_records::link_errors::expired;
use identity_sessions::auth_context::RequiredAction;
use qrcode::QrCode;
use qrcode::render::svg;
use serde::Deserialize;
use tenants::Mfa;

use crate::Web;
use crate::factors::recovery_codes_page;
use crate::steps::{LoginStep, Resumed};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    flow: LoginFlowFields,
    /// The secret on offer, sealed for this sign-in. Nothing is stored until a code proves it.
    offer: String,
    code: String,
}

#[derive(Template)]
#[template(path = "enrolment.html")]
struct EnrolmentPage<'a> {
    browser: &'a Browser,
    flow: &'a LoginFlow,
    is_required: bool,
    offer: String,
    link: String,
    qr: &'a str,
    key: String,
    error: Option<String>,
    passkey: Option<PasskeyCeremony>,
}

fn purpose(step: &LoginStep) -> String {
    format!("TOTP offer to {} in {}", step.session.account.id, step.session.id)
}

fn reject_sso_into_shared_account(step: &LoginStep) -> Result<()> {
    let refusal = || Error::forbidden(step.browser.locale.t(Message::SsoOwnFactor));
    if step.session.is_sso_into_shared_account() { Err(refusal()) } else { Ok(()) }
}

/// `tried` is the secret for which a wrong code was given.
pub fn offer(step: &LoginStep, tried: Option<TotpSecret>) -> Result<Response> {
    let LoginStep { web, browser, flow, session, required_action } = step;
    let cx = &web.cx;
    reject_sso_into_shared_account(step)?;
    let error = tried.is_some().then(|| browser.locale.t(Message::CodeWrong));
    let secret = tried.unwrap_or_else(TotpSecret::random);
    let site = url::Url::parse(cx.public_url.as_str()).map_err(Error::internal)?;
    let issuer = format!("{}{}", site.host_str().unwrap_or_default(), flow.area.prefix());
    let link = secret.link(&issuer, &session.account.label);
    let image = QrCode::new(&link)
        .map_err(|error| anyhow::anyhow!("cannot draw the QR code: {error}"))?
        .render::<svg::Color<'_>>()
        .build();
    let page = EnrolmentPage {
        browser,
        flow,
        is_required: *required_action == Some(RequiredAction::Enrolment),
        offer: cx.data_key.seal_text(&purpose(step), &secret)?,
        link,
        qr: &image[image.find("<svg").unwrap_or_default()..],
        key: secret.base32(),
        error,
        passkey: PasskeyCeremony::for_registration(cx, session, &[])?
            .filter(|_| !session.account.has_passkey),
    };
    step.show(Message::EnrolTitle, &page, page.error.is_some())
}

/// Lets through a sign-in that may add a second factor now.
pub async fn resume_for_enrolment(
    web: Arc<Web>,
    browser: Browser,
    area: LoginArea,
    fields: LoginFlowFields,
) -> Result<Resumed> {
    let step = match LoginStep::resume(web, browser, area, fields).await? {
        Resumed::LoginStep(step) => step,
        detour => return Ok(detour),
    };
    reject_sso_into_shared_account(&step)?;
    let LoginStep { web, browser, flow, session, required_action } = &*step;
    let page = match required_action {
        Some(RequiredAction::Enrolment) => return Ok(Resumed::LoginStep(step)),
        Some(_) => "/login/step",
        None if !session.auth.is_recent(web.cx.now()) => "/login",
        None if web.records.strictest_policy(&session.account, None).await?.mfa == Mfa::Off => {
            return Err(Error::forbidden(browser.locale.t(Message::AccountMfaOff)));
        }
        None => return Ok(Resumed::LoginStep(step)),
    };
    Ok(Resumed::Redirect(Box::new(flow.redirect_to(browser, page, None))))
}

/// Shows the recovery codes that came with a first factor, or else goes on with the sign-in.
pub async fn after_enrolment(step: LoginStep, added: FactorAdded) -> Result<Response> {
    match added {
        FactorAdded::First { recovery_codes } => {
            let next = step.flow.route("/login/step", None);
            recovery_codes_page::show(&step.browser, &recovery_codes, &next)
        }
        FactorAdded::Additional => step.go_on().await,
    }
}

pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    match resume_for_enrolment(web, browser, area, fields).await? {
        Resumed::LoginStep(step) => offer(&step, None),
        Resumed::Redirect(detour) => Ok(*detour),
    }
}

pub async fn confirm(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let mut step = match resume_for_enrolment(web, browser, area, fields.flow).await? {
        Resumed::LoginStep(step) => step,
        Resumed::Redirect(detour) => return Ok(*detour),
    };
    let cx = step.web.cx.clone();
    let secret = cx.data_key.open_text::<TotpSecret>(&purpose(&step), &fields.offer);
    let secret = secret.map_err(|_| expired(step.browser.locale))?;
    let Some(time_step) = secret.matching_time_step(&fields.code, cx.now()) else {
        return offer(&step, Some(secret));
    };
    let LoginStep { web, browser, session, .. } = &mut *step;
    let added = web.authn.enrol_totp(browser, session, &secret, time_step).await?;
    after_enrolment(*step, added).await
}
