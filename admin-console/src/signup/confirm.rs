//! The page that the mailed link opens. It asks for a password, and then shows the progress.

use askama::Template;
use axum::extract::{Request, State};
use axum::response::Response;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use foundation::{Error, ErrorCode, Result};
use identity::FounderAccount;
use onboarding::Services;
use onboarding::signup::{SignUp, SignUpState, SlugAvailability};
use tenants::{Status, Tenant};

use super::progress::{self, Stage};
use crate::Console;
use crate::ui::{FormValues, PageContext};

#[derive(Template)]
#[template(path = "signup/confirm.html")]
struct ConfirmPage<'a> {
    page: &'a PageContext,
    signup: &'a SignUp,
    /// The account that will be the new tenant's first admin.
    account: FounderAccount,
    /// The tenants that this email address belongs to already. The page lists them, in case the
    /// person meant to sign in.
    workspaces: Vec<Tenant>,
    /// Whether the form must ask for a slug, because the first choice has been taken meanwhile.
    needs_slug: bool,
    password_error: Option<&'a str>,
}

impl ConfirmPage<'_> {
    fn introduction(&self) -> Message {
        if self.account.has_password() {
            Message::SignupExisting
        } else if self.workspaces.is_empty() {
            Message::SignupChoose
        } else {
            Message::SignupSeparate
        }
    }

    /// The query that makes a password reset return to this page.
    fn forgot_password_query(&self) -> String {
        let this_page = format!("{}?{}", self.page.route, self.page.query.encode());
        FormValues::default().with("next", &this_page).encode()
    }
}

pub async fn show(
    State(console): State<Console>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    let is_post = !request.method().is_safe();
    let mut page = super::read_page(browser, request).await?;
    let token = page.query.text("token").to_owned();
    let (mut signup, state) = console.signups.open(&token, page.browser.locale).await?;

    let mut needs_slug = false;
    if let (SignUpState::Unconfirmed, Some(slug)) = (&state, &signup.slug) {
        let availability = console.signups.check_slug(slug.as_str()).await?;
        needs_slug = matches!(availability, SlugAvailability::Unavailable { .. });
    }

    if is_post && !matches!(state, SignUpState::Ended) {
        let Err(error) = confirm(&console, &mut page, &mut signup).await else {
            return Ok(page.browser.redirect(&format!("/signup/confirm?token={token}")));
        };
        // The slug is the only field that such an error can name.
        let is_about_slug = !error.invalid_fields.is_empty();
        if !is_about_slug && !is_about_password(&error) {
            return Err(error);
        }
        needs_slug |= is_about_slug;
        page.error = Some(error);
    }

    let organization = &signup.organization;
    let view = match state {
        SignUpState::Unconfirmed => password_form(&console, &page, &signup, needs_slug).await?,
        SignUpState::AwaitingApproval => {
            progress::view(&page, organization, Stage::AwaitingApproval)?.live(true)
        }
        SignUpState::Ended => progress::view(&page, organization, Stage::Ended)?,
        SignUpState::Started(tenant) if tenant.status == Status::Onboarding => {
            progress::onboarding_view(&console, &page, &tenant).await?.live(true)
        }
        SignUpState::Started(tenant) => {
            let Services { cx, identity, .. } = &console.services;
            let home_url = identity.authn.entry_url(&cx.db, &tenant).await?;
            return Ok(page.browser.redirect_to_url(&home_url));
        }
    };
    view.show(&page.browser)
}

async fn confirm(console: &Console, page: &mut PageContext, signup: &mut SignUp) -> Result<()> {
    if page.form.has("new_slug") {
        let slug = page.form.get("slug").map(str::parse).transpose();
        signup.slug = slug.map_err(|problem| Error::invalid("slug", problem))?;
    }
    console.signups.confirm(&mut page.browser, signup, page.form.text("password")).await
}

/// The detail of such an error is already in the page's language.
fn is_about_password(error: &Error) -> bool {
    matches!(error.code(), ErrorCode::PasswordRejected | ErrorCode::PasswordThrottled)
}

async fn password_form(
    console: &Console,
    page: &PageContext,
    signup: &SignUp,
    needs_slug: bool,
) -> Result<View> {
    let password_error = page.error.as_ref().filter(|error| is_about_password(error));
    let body = ConfirmPage {
        page,
        signup,
        account: console.signups.founding(signup).await?,
        workspaces: console.services.identity.authn.workspaces_of(&signup.founder.email).await?,
        needs_slug,
        password_error: password_error.map(|error| error.detail.as_str()),
    };
    let view = View::card(page.t(Message::SignupTitle), &body)?;
    Ok(view.status(page.status()).allow_external_redirect())
}
