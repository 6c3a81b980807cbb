//! The page on which a person sets up an authenticator app (TOTP).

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
    /// The proposed TOTP secret, encrypted for this session. It is stored only after the person has
    /// entered a correct code for it.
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
    otpauth_uri: String,
    qr_svg: &'a str,
    base32_key: String,
    error: Option<String>,
    passkey: Option<PasskeyCeremony>,
}

/// Binds an encrypted secret to one account and session, so that no other can submit it.
fn encryption_purpose(step: &LoginStep) -> String {
    format!("TOTP offer to {} in {}", step.session.account.id, step.session.id)
}

/// A tenant's identity provider must not be able to add a factor to an account that other tenants
/// rely on.
fn reject_sso_into_shared_account(step: &LoginStep) -> Result<()> {
    if step.session.is_sso_into_shared_account() {
        return Err(Error::forbidden(step.browser.locale.t(Message::SsoOwnFactor)));
    }
    Ok(())
}

/// Renders the QR code and the form. After a wrong code, pass the same secret as `rejected_secret`,
/// so that the person does not have to scan a new QR code.
pub fn form(step: &LoginStep, rejected_secret: Option<TotpSecret>) -> Result<Response> {
    let LoginStep { web, browser, flow, session, required_action } = step;
    let cx = &web.cx;
    reject_sso_into_shared_account(step)?;
    let error = rejected_secret.is_some().then(|| browser.locale.t(Message::CodeWrong));
    let secret = rejected_secret.unwrap_or_else(TotpSecret::random);

    let public_url = url::Url::parse(cx.public_url.as_str()).map_err(Error::internal)?;
    let issuer = format!("{}{}", public_url.host_str().unwrap_or_default(), flow.area.prefix());
    let otpauth_uri = secret.link(&issuer, &session.account.label);
    let image = QrCode::new(&otpauth_uri)
        .map_err(|error| anyhow::anyhow!("cannot draw the QR code: {error}"))?
        .render::<svg::Color<'_>>()
        .build();
    // The XML declaration before `<svg` does not belong in an HTML page.
    let svg_start = image.find("<svg").unwrap_or_default();

    let page = EnrolmentPage {
        browser,
        flow,
        is_required: *required_action == Some(RequiredAction::Enrolment),
        offer: cx.data_key.seal_text(&encryption_purpose(step), &secret)?,
        otpauth_uri,
        qr_svg: &image[svg_start..],
        base32_key: secret.base32(),
        error,
        passkey: PasskeyCeremony::for_registration(cx, session, &[])?
            .filter(|_| !session.account.has_passkey),
    };
    step.render(Message::EnrolTitle, &page, page.error.is_some())
}

/// Resumes the flow if the session may add a second factor now. It may if enrolment is its required
/// action, or if the sign-in is finished and recent and the policy allows second factors.
pub async fn resume_for_enrolment(
    web: Arc<Web>,
    browser: Browser,
    area: LoginArea,
    fields: LoginFlowFields,
) -> Result<Resumed> {
    let step = match LoginStep::resume(web, browser, area, fields).await? {
        Resumed::Ready(step) => step,
        redirect => return Ok(redirect),
    };
    reject_sso_into_shared_account(&step)?;

    let LoginStep { web, browser, flow, session, required_action } = &*step;
    let redirect_to = |page| Resumed::Redirect(Box::new(flow.redirect_to(browser, page, None)));
    match required_action {
        Some(RequiredAction::Enrolment) => {}
        Some(_) => return Ok(redirect_to("/login/step")),
        None => {
            if !session.auth.is_recent(web.cx.now()) {
                return Ok(redirect_to("/login"));
            }
            let policy = web.records.strictest_policy(&session.account, None).await?;
            if policy.mfa == Mfa::Off {
                return Err(Error::forbidden(browser.locale.t(Message::AccountMfaOff)));
            }
        }
    }
    Ok(Resumed::Ready(step))
}

/// Shows the recovery codes that come with an account's first second factor. After an additional
/// factor, the flow simply continues.
pub async fn after_enrolment(step: LoginStep, added: FactorAdded) -> Result<Response> {
    match added {
        FactorAdded::First { recovery_codes } => {
            let next = step.flow.route("/login/step", None);
            recovery_codes_page::show(&step.browser, &recovery_codes, &next)
        }
        FactorAdded::Additional => step.continue_flow().await,
    }
}

/// `GET /account/totp`: proposes a new secret.
pub async fn show(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    match resume_for_enrolment(web, browser, area, fields).await? {
        Resumed::Ready(step) => form(&step, None),
        Resumed::Redirect(redirect) => Ok(*redirect),
    }
}

/// `POST /account/totp`: stores the proposed secret if the code matches it.
pub async fn confirm(
    State(web): State<Arc<Web>>,
    Extension(area): Extension<LoginArea>,
    browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let mut step = match resume_for_enrolment(web, browser, area, fields.flow).await? {
        Resumed::Ready(step) => step,
        Resumed::Redirect(redirect) => return Ok(*redirect),
    };

    let cx = step.web.cx.clone();
    let secret = cx.data_key.open_text::<TotpSecret>(&encryption_purpose(&step), &fields.offer);
    let secret = secret.map_err(|_| expired(step.browser.locale))?;
    let Some(time_step) = secret.matching_time_step(&fields.code, cx.now()) else {
        return form(&step, Some(secret));
    };

    let LoginStep { web, browser, session, .. } = &mut *step;
    let added = web.authn.enrol_totp(browser, session, &secret, time_step).await?;
    after_enrolment(*step, added).await
}
