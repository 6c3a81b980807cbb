//! The sign-up form, which mails a confirmation link.

use askama::Template;
use axum::Json;
use axum::extract::{Request, State};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use foundation::{ErrorCode, Result};
use onboarding::signup::{SignUpForm, SlugAvailability};
use serde_json::json;
use tenants::Tier;

use super::progress::{self, Stage};
use crate::Console;
use crate::ui::PageContext;
use crate::ui::format::humanize;

#[derive(Template)]
#[template(path = "signup/form.html")]
struct FormPage<'a> {
    page: &'a PageContext,
    plans: Vec<(&'a str, &'a Tier)>,
    selected_plan: &'a str,
}

pub async fn show(
    State(console): State<Console>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    let plans = console.signups.plans()?;
    let is_post = !request.method().is_safe();
    let mut page = super::read_page(browser, request).await?;

    if is_post {
        match submit(&console, &page).await {
            Ok(()) => {
                let email = page.form.text("email").trim();
                return progress::view(&page, email, Stage::LinkSent)?.show(&page.browser);
            }
            Err(error) if error.code() == ErrorCode::Invalid => page.error = Some(error),
            Err(error) => return Err(error),
        }
    }

    let requested_plan = page.form.get("tier").or(page.query.get("plan"));
    let selected = plans.iter().find(|(name, _)| Some(*name) == requested_plan).or(plans.first());
    let selected_plan = selected.map_or("", |(name, _)| name);
    let body = FormPage { page: &page, plans, selected_plan };
    View::card(page.t(Message::SignupTitle), &body)?.status(page.status()).show(&page.browser)
}

async fn submit(console: &Console, page: &PageContext) -> Result<()> {
    let form = &page.form;
    let signup_form = SignUpForm {
        organization: form.text("organization"),
        tier: form.text("tier"),
        slug: form.get("slug"),
        name: form.text("name"),
        email: form.text("email").trim(),
        locale: page.browser.locale,
    };
    console.signups.submit(signup_form, form.text("submission")).await
}

/// Tells the form's script whether a slug is available. Anyone may ask, because slugs are
/// subdomains and so are not secret.
pub async fn check_slug(
    State(console): State<Console>,
    browser: Browser,
    uri: Uri,
) -> Result<Response> {
    // This is a 404 when sign-up is off.
    console.signups.plans()?;

    let page = PageContext::new(browser, &uri)?;
    let availability = console.signups.check_slug(page.query.text("slug")).await?;
    let (is_available, message) = match availability {
        SlugAvailability::Available(slug) => (true, page.t(Message::signup_slug_free(slug))),
        SlugAvailability::Unavailable { problem } => (false, page.t(problem)),
    };
    Ok(Json(json!({"available": is_available, "message": message})).into_response())
}
