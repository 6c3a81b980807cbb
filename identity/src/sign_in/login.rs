//! The sign-in page of tenants' users.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::Query;
use foundation::pages::{Browser, Form, View};
use foundation::{Email, Result};
use serde::Deserialize;

use super::{Realm, SignIn, USER_COOKIE, password_change};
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
    failed: bool,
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
    let journey = identity.resume_journey(&mut browser, fields).await?;
    match (&journey.request, identity.current_sign_in(&browser).await?) {
        (None, Some(sign_in)) if journey.fields.next.is_none() => {
            signed_in(&identity, &browser, &sign_in).await
        }
        (request, _) => {
            let hint = request.as_ref().and_then(|request| request.login_hint.as_deref());
            form(&browser, &journey, hint.unwrap_or_default(), false)
        }
    }
}

pub async fn submit(
    State(identity): State<Identity>,
    mut browser: Browser,
    Form(fields): Form<Fields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, fields.journey).await?;
    let realm = match (&journey.tenant, &journey.fields.workspace) {
        (Some(tenant), _) => Realm::Tenant(tenant.id),
        (None, Some(_)) => Realm::Nowhere,
        (None, None) => Realm::AnyTenant,
    };
    let Some(account) = identity.check_password(realm, &fields.email, &fields.password).await?
    else {
        return form(&browser, &journey, &fields.email, true);
    };
    if account.password_temporary {
        return password_change::ask(&identity, &browser, &journey, &account, None);
    }
    identity.sign_browser_in(&mut browser, &account, realm).await?;
    identity.after_sign_in(&browser, &journey, account).await
}

pub async fn sign_out(
    State(identity): State<Identity>,
    mut browser: Browser,
    _: Form,
) -> Result<Response> {
    identity.sign_browser_out(&mut browser, USER_COOKIE).await?;
    Ok(browser.redirect("/login"))
}

fn form(browser: &Browser, journey: &Journey, email: &str, failed: bool) -> Result<Response> {
    let title = match journey.fixed_tenant() {
        Some(tenant) => browser.locale.with("login-to", "workspace", &tenant.name),
        None => browser.locale.t("login-title"),
    };
    let status = if failed { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    let page = LoginPage { browser, title: &title, journey, email, failed };
    View::card(&title, &page)?.status(status).leaving_site().show(browser)
}

async fn signed_in(identity: &Identity, browser: &Browser, sign_in: &SignIn) -> Result<Response> {
    let db = &identity.cx.db;
    let ids = members::store::tenants_of(db, sign_in.account.id).await?;
    let home = clients::home(db).await?;
    let tenants = tenants::find_many(db, &ids).await?.into_iter().filter(|t| t.is_active());
    let links =
        tenants.filter_map(|t| Some((t.name, home.as_ref()?.for_tenant(&t.slug)))).collect();
    let page = SignedInPage { browser, email: &sign_in.account.email, links };
    View::card(browser.locale.t("signed-in-title"), &page)?.show(browser)
}
