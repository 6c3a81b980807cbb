//! The sign-up form, and the page that its link opens.

use askama::Template;
use axum::extract::{Request, State};
use axum::http::Uri;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use foundation::pages::{Browser, View};
use foundation::{Error, Result};
use identity::Founding;
use onboarding::signup::{Application, SignUp, Standing};
use onboarding::{Kind, WorkflowStatus};
use serde_json::json;
use tenants::{Status, Tenant, Tier};

use crate::Console;
use crate::ui::{Sheet, Values};
use crate::visit::page;

pub fn routes() -> Router<Console> {
    Router::new()
        .route("/signup", page(apply))
        .route("/signup/subdomain", get(check_slug))
        .route("/signup/confirm", page(confirm))
}

#[derive(Template)]
#[template(path = "signup/form.html")]
struct FormPage<'a> {
    v: &'a Sheet,
    plans: Vec<(&'a str, &'a Tier)>,
    chosen: &'a str,
}

#[derive(Template)]
#[template(path = "signup/confirm.html")]
struct ConfirmPage<'a> {
    v: &'a Sheet,
    signup: &'a SignUp,
    founding: Founding,
    /// Those that the address has already, in case this one is a mistake.
    workspaces: Vec<Tenant>,
    /// The one that they chose has been taken since.
    needs_slug: bool,
    password_error: Option<&'a str>,
}

impl ConfirmPage<'_> {
    fn lead(&self) -> &'static str {
        match self.founding.has_password() {
            true => "signup-existing",
            false if self.workspaces.is_empty() => "signup-choose",
            false => "signup-separate",
        }
    }

    /// The reset leads back here.
    fn forgot_query(&self) -> String {
        let here = format!("{}?{}", self.v.route, self.v.query.encode());
        Values::default().with("next", &here).encode()
    }
}

#[derive(Template)]
#[template(path = "signup/progress.html")]
struct ProgressPage<'a> {
    v: &'a Sheet,
    name: &'a str,
    /// The key of the heading; with `-title` left off, that of the text.
    stage: &'static str,
    /// Each step's tone and key.
    steps: Vec<(&'static str, String)>,
}

async fn read(browser: Browser, request: Request) -> Result<(Sheet, bool)> {
    let (mut sheet, is_post) = (Sheet::new(browser, request.uri())?, !request.method().is_safe());
    if is_post {
        sheet.receive(request).await?;
    }
    Ok((sheet, is_post))
}

async fn apply(
    State(console): State<Console>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    let plans = console.signups.plans()?;
    let (mut v, is_post) = read(browser, request).await?;
    if is_post {
        let given = Application {
            organization: v.posted.text("organization"),
            tier: v.posted.text("tier"),
            slug: v.posted.get("slug"),
            name: v.posted.text("name"),
            email: v.posted.text("email").trim(),
            locale: v.browser.locale,
        };
        let email = given.email.to_owned();
        match console.signups.apply(given, v.posted.text("submission")).await {
            Ok(()) => return progress(&v, &email, "signup-sent", Vec::new())?.show(&v.browser),
            Err(error) if error.code == "invalid" => v.refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    let wanted = v.posted.get("tier").or(v.query.get("plan"));
    let chosen = plans.iter().find(|(name, _)| Some(*name) == wanted).or(plans.first());
    let page = FormPage { v: &v, chosen: chosen.map_or("", |(name, _)| name), plans };
    View::card(v.t("signup-title"), &page)?.status(v.status()).show(&v.browser)
}

/// Slugs are subdomains, and so no secret.
async fn check_slug(
    State(console): State<Console>,
    browser: Browser,
    uri: Uri,
) -> Result<Response> {
    console.signups.plans()?;
    let v = Sheet::new(browser, &uri)?;
    let free = console.signups.free_slug(v.query.text("slug")).await?;
    let message = match &free {
        Ok(slug) => v.with("signup-slug-free", "slug", slug),
        Err(why) => v.reason(why.clone()),
    };
    Ok(Json(json!({"available": free.is_ok(), "message": message})).into_response())
}

async fn confirm(
    State(console): State<Console>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    let (mut v, is_post) = read(browser, request).await?;
    let (signups, token) = (&console.signups, v.query.text("token").to_owned());
    let (mut signup, standing) = signups.open(&token, v.browser.locale).await?;
    let mut needs_slug = false;
    if let (Standing::Unconfirmed, Some(slug)) = (&standing, &signup.slug) {
        needs_slug = signups.free_slug(slug.as_str()).await?.is_err();
    }
    if is_post && !matches!(standing, Standing::Ended) {
        let confirmed = async {
            if v.posted.has("new_slug") {
                let slug = v.posted.get("slug").map(str::parse).transpose();
                signup.slug = slug.map_err(|why| Error::invalid("slug", why))?;
            }
            let password = v.posted.text("password").to_owned();
            signups.confirm(&mut v.browser, &signup, &password).await
        };
        match confirmed.await {
            Ok(()) => return Ok(v.browser.redirect(&format!("/signup/confirm?token={token}"))),
            Err(error) if error.code == "password" || !error.fields.is_empty() => {
                needs_slug |= !error.fields.is_empty();
                v.refusal = Some(error);
            }
            Err(error) => return Err(error),
        }
    }
    let name = &signup.organization;
    let view = match standing {
        Standing::Unconfirmed => {
            let refusal = v.refusal.as_ref().filter(|error| error.code == "password");
            let password_error = refusal.map(|error| error.detail.as_str());
            let founding = signups.founding(&signup).await?;
            let workspaces = console.services.identity.workspaces_of(&signup.founder.email).await?;
            let page = ConfirmPage {
                v: &v,
                signup: &signup,
                founding,
                workspaces,
                needs_slug,
                password_error,
            };
            View::card(v.t("signup-title"), &page)?.status(v.status()).leaving_site()
        }
        Standing::AwaitingApproval => progress(&v, name, "signup-review", Vec::new())?.live(true),
        Standing::Ended => progress(&v, name, "signup-ended", Vec::new())?,
        Standing::Started(tenant) if tenant.status == Status::Onboarding => {
            preparing(&console, &v, &tenant).await?.live(true)
        }
        Standing::Started(tenant) => {
            let crate::Services { cx, identity, .. } = &console.services;
            return Ok(v.browser.leave_for(&identity.entrance(&cx.db, &tenant).await?));
        }
    };
    view.show(&v.browser)
}

/// The cause of a failure is for system admins.
async fn preparing(console: &Console, v: &Sheet, tenant: &Tenant) -> Result<View> {
    let workflow =
        console.onboarding.workflow(&foundation::Actor::System, tenant.id, Kind::Onboarding);
    let workflow = workflow.await?;
    let is_stuck = workflow.status == WorkflowStatus::Failed || workflow.undoing;
    let steps = workflow.steps.iter().map(|step| {
        let tone = match workflow.current.as_ref() == Some(&step.state) {
            true if is_stuck => "held",
            true => "busy",
            false if step.completed_at.is_some() => "good",
            false => "idle",
        };
        (tone, format!("step-{}", step.state.to_lowercase().replace('_', "-")))
    });
    let stage = if is_stuck { "signup-stuck" } else { "signup-preparing" };
    progress(v, &tenant.name, stage, steps.collect())
}

fn progress(
    v: &Sheet,
    name: &str,
    stage: &'static str,
    steps: Vec<(&'static str, String)>,
) -> Result<View> {
    View::card(v.t(format!("{stage}-title")), &ProgressPage { v, name, stage, steps })
}
