//! A person's way from an authorization request to a code: sign in, choose a tenant, return.

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::Query;
use foundation::i18n::Locale;
use foundation::pages::{Browser, View};
use foundation::{Email, Error, Result};
use serde::Deserialize;
use tenants::Tenant;

use super::error::OAuthError;
use super::grants;
use super::request::AuthorizationRequest;
use crate::Identity;
use crate::accounts::{self, Account};
use crate::members::{self, Member};
use crate::sign_in::SignIn;

const PURPOSE: &str = "authorization request";

/// What each page of the journey hands to the next.
#[derive(Default, Deserialize)]
pub struct JourneyFields {
    request: Option<String>,
    /// The tenant that the person typed or picked.
    pub workspace: Option<String>,
    /// The page of ours that asked for the sign-in.
    pub next: Option<String>,
}

pub struct Journey {
    pub fields: JourneyFields,
    /// Absent when someone opens the sign-in page by themselves.
    pub request: Option<AuthorizationRequest>,
    pub tenant: Option<Tenant>,
}

impl Journey {
    /// The tenant, if the application chose it.
    pub fn fixed_tenant(&self) -> Option<&Tenant> {
        self.request.as_ref()?.tenant.and(self.tenant.as_ref())
    }

    pub fn sealed_request(&self) -> &str {
        self.fields.request.as_deref().unwrap_or_default()
    }

    pub fn next(&self) -> &str {
        self.fields.next.as_deref().unwrap_or_default()
    }

    pub fn workspace(&self) -> &str {
        self.fields.workspace.as_deref().unwrap_or_default()
    }
}

pub fn expired(locale: Locale) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "expired", locale.t("error-request-expired"))
}

enum Next {
    SignIn,
    Pick(Vec<Tenant>),
    /// With the key of the message that says why.
    Refuse(&'static str),
    Issue(Member),
}

#[derive(Template)]
#[template(path = "workspaces.html")]
struct WorkspacesPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    email: &'a Email,
    request: &'a str,
    choices: Vec<Tenant>,
    refusal: Option<String>,
}

/// Where the picker leads.
pub async fn proceed(
    State(identity): State<Identity>,
    mut browser: Browser,
    Query(fields): Query<JourneyFields>,
) -> Result<Response> {
    let journey = identity.resume_journey(&mut browser, fields).await?;
    identity.advance(&browser, &journey, identity.current_sign_in(&browser).await?).await
}

impl Identity {
    pub(super) fn begin_journey(
        &self,
        browser: &mut Browser,
        request: AuthorizationRequest,
        tenant: Option<Tenant>,
    ) -> Result<Journey> {
        browser.locale = request.locale.unwrap_or(browser.locale);
        let sealed = self.cx.master_key.seal_text(PURPOSE, &request)?;
        let fields = JourneyFields { request: Some(sealed), ..JourneyFields::default() };
        Ok(Journey { fields, request: Some(request), tenant })
    }

    pub(crate) async fn resume_journey(
        &self,
        browser: &mut Browser,
        fields: JourneyFields,
    ) -> Result<Journey> {
        let request = fields.request.as_deref().map(|sealed| {
            (self.cx.master_key.open_text::<AuthorizationRequest>(PURPOSE, sealed).ok())
                .filter(|request| request.expires_at > self.cx.now())
                .ok_or_else(|| expired(browser.locale))
        });
        let request = request.transpose()?;
        browser.locale = request.as_ref().and_then(|r| r.locale).unwrap_or(browser.locale);
        let tenant = match (request.as_ref().and_then(|r| r.tenant), &fields.workspace) {
            (Some(fixed), _) => Some(tenants::find(&self.cx.db, fixed).await?),
            (None, Some(typed)) => tenants::find_by_reference(&self.cx.db, typed).await?,
            (None, None) => None,
        };
        Ok(Journey { fields, request, tenant })
    }

    /// Goes on after the person has proved themselves in this very request.
    pub(crate) async fn after_sign_in(
        &self,
        browser: &Browser,
        journey: &Journey,
        account: Account,
    ) -> Result<Response> {
        self.advance(browser, journey, Some(SignIn { account, authenticated_at: self.cx.now() }))
            .await
    }

    pub(super) async fn advance(
        &self,
        browser: &Browser,
        journey: &Journey,
        sign_in: Option<SignIn>,
    ) -> Result<Response> {
        let Some(request) = &journey.request else {
            return Ok(browser.return_to(journey.next(), "/login"));
        };
        let (issuer, locale) = (self.cx.public_url.as_str(), browser.locale);
        let recent = |found: &SignIn| Some(found.authenticated_at) >= request.signed_in_after;
        let give_up = |error| {
            let error = OAuthError::new(error, "prompt=none, but the person has to act");
            Ok(browser.leave_for(&request.reply_to.with_error(issuer, &error)))
        };
        let ask_to_sign_in = || match request.silent {
            true => give_up("login_required"),
            false => Ok(browser.redirect(&format!("/login?request={}", journey.sealed_request()))),
        };
        let Some(sign_in) = sign_in.filter(recent) else { return ask_to_sign_in() };

        let (title, choices, refusal) = match self.next(&sign_in.account, &journey.tenant).await? {
            Next::SignIn => return ask_to_sign_in(),
            Next::Issue(member) => {
                let code =
                    grants::open(&self.cx, request, &member, sign_in.authenticated_at).await?;
                return Ok(browser.leave_for(&request.reply_to.with(issuer, &[("code", &code)])));
            }
            Next::Pick(_) if request.silent => return give_up("account_selection_required"),
            Next::Refuse(_) if request.silent => return give_up("interaction_required"),
            Next::Pick(choices) => (locale.t("pick-title"), choices, None),
            Next::Refuse(why) => (locale.t("no-access-title"), Vec::new(), Some(locale.t(why))),
        };
        let status = if refusal.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
        let (email, request) = (&sign_in.account.email, journey.sealed_request());
        let page = WorkspacesPage { browser, title: &title, email, request, choices, refusal };
        View::card(&title, &page)?.status(status).leaving_site().show(browser)
    }

    async fn next(&self, account: &Account, known: &Option<Tenant>) -> Result<Next> {
        let db = &self.cx.db;
        let tenant = match known {
            Some(tenant) => tenant.clone(),
            None => {
                let ids = members::store::tenants_of(db, account.id).await?;
                let mut open = tenants::find_many(db, &ids).await?;
                open.retain(Tenant::is_active);
                open.sort_by_key(|tenant| tenant.name.to_lowercase());
                match open.len() {
                    0 if ids.is_empty() => return Ok(Next::Refuse("no-access-none")),
                    0 => return Ok(Next::Refuse("no-access-inactive")),
                    1 => open.remove(0),
                    _ => return Ok(Next::Pick(open)),
                }
            }
        };
        if let Some((_, member)) = Self::entitled(db, tenant.id, account.id).await? {
            return Ok(Next::Issue(member));
        }
        // The same person may have another account in that tenant's directory.
        let directory = accounts::store::directory_of(db, tenant.id).await?;
        Ok(match directory {
            _ if !tenant.is_active() => Next::Refuse("no-access-inactive"),
            Some(other) if other != account.directory_id => Next::SignIn,
            _ => Next::Refuse("no-access-member"),
        })
    }
}
