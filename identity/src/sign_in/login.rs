//! The sign-in page of tenants' users.

use askama::Template;
use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use foundation::{Email, Result};
use serde::Deserialize;
use tenants::{Suspension, Tenant};

use super::credentials::Refusal;
use super::{Door, SignIn};
use crate::factors::passkeys::Ceremony;
use crate::oauth::{Journey, JourneyFields};
use crate::{Identity, clients, members};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fields {
    #[serde(flatten)]
    journey: JourneyFields,
    email: String,
    password: String,
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    journey: &'a Journey,
    email: &'a str,
    refusal: Option<Refusal>,
    passkey: Option<Ceremony>,
}

#[derive(Template)]
#[template(path = "signed_in.html")]
struct SignedInPage<'a> {
    browser: &'a Browser,
    email: &'a Email,
    /// Each workspace's name and application.
    links: Vec<(String, String)>,
}

pub async fn show(
    State(identity): State<Identity>,
    mut browser: Browser,
    Query(fields): Query<JourneyFields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, Door::Users, fields).await?;
    let is_asked_for = journey.fields.next.is_some() || journey.fields.workspace.is_some();
    match (&journey.request, identity.finished_sign_in(&browser, Door::Users).await?) {
        (None, Some(sign_in)) if !is_asked_for => signed_in(&identity, &browser, &sign_in).await,
        (request, _) => {
            let hint = request.as_ref().and_then(|request| request.login_hint.as_deref());
            form(&identity, &browser, &journey, hint.unwrap_or_default(), None)
        }
    }
}

pub async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(Fields { journey, email, password }): Form<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, Door::Users, journey).await?;
    match identity.check_password(&browser, journey.realm(), &email, &password).await? {
        Ok((account, proof)) => identity.enter(browser, &journey, &account, proof).await,
        Err(refusal) => form(&identity, &browser, &journey, &email, Some(refusal)),
    }
}

pub async fn sign_out(
    State(identity): State<Identity>,
    Extension(door): Extension<Door>,
    mut browser: Browser,
    _: Form,
) -> Result<Response> {
    identity.sign_browser_out(&mut browser, door).await?;
    Ok(browser.redirect(&door.route("/login")))
}

fn form(
    identity: &Identity,
    browser: &Browser,
    journey: &Journey,
    email: &str,
    refusal: Option<Refusal>,
) -> Result<Response> {
    let title = match journey.fixed_tenant() {
        Some(tenant) => browser.locale.with("login-to", "workspace", &tenant.name),
        None => browser.locale.t("login-title"),
    };
    let passkey = Ceremony::to_sign_in(&identity.cx, browser)?;
    let page = LoginPage { browser, title: &title, journey, email, refusal, passkey };
    let status = refusal.map_or(StatusCode::OK, Refusal::status);
    View::card(&title, &page)?.status(status).leaving_site().show(browser)
}

async fn signed_in(identity: &Identity, browser: &Browser, sign_in: &SignIn) -> Result<Response> {
    let db = &identity.cx.db;
    let ids = members::store::tenants_of(db, sign_in.account.id).await?;
    let home = clients::home(db).await?;
    let link = |tenant: &Tenant| match tenant.suspensions.contains(&Suspension::NonPayment) {
        true => Some(browser.url_of(&format!("/portal/billing?tenant={}", tenant.slug))),
        false => Some(home.as_ref().filter(|_| tenant.is_active())?.for_tenant(&tenant.slug)),
    };
    let tenants = tenants::find_many(db, &ids).await?;
    let links = tenants.iter().filter_map(|t| Some((t.name.clone(), link(t)?))).collect();
    let page = SignedInPage { browser, email: &sign_in.account.email, links };
    View::card(browser.locale.t("signed-in-title"), &page)?.show(browser)
}
