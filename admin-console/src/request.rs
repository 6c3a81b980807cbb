//! The extractor for a request by a signed-in admin, in the console or in the portal.
//!
//! A handler that takes an [`AdminRequest`] cannot be reached without signing in.
//!
//! Each form posts to the page that shows it, with a hidden `action` field that tells the page's
//! forms apart. One handler therefore serves both GET and POST, in three steps: it runs the posted
//! action, if there is one; it passes the result to [`AdminRequest::finish_action`]; and it renders
//! the page unless that returned a redirect. When an action fails, the page is rendered again with
//! the error and with the values that were typed.

use std::ops::Deref;
use std::str::FromStr;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::handler::Handler;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::MethodRouter;
use foundation::http::{Path, Upload, parse_form};
use foundation::idempotency::Idempotency;
use foundation::pages::{Browser, Form};
use foundation::paging::Paging;
use foundation::{Actor, Error, Result, TenantId, hold};
use identity::PortalAccess;
use onboarding::{Services, TenantView};
use serde::de::DeserializeOwned;
use tenants::Status;

use crate::Console;
use crate::ui::{FormValues, PageContext, Success};

/// It dereferences to its [`PageContext`], so templates can call that type's methods on it.
pub struct AdminRequest {
    pub console: Console,
    pub actor: Actor,
    /// The tenant that the page is about. It is `None` on pages about the whole installation.
    pub tenant: Option<TenantView>,
    /// The file that was posted to an import page.
    pub upload: Option<Upload>,
    /// Whether the console must warn that the installation is on hold after a restore.
    pub is_held: bool,
    page: PageContext,
    path_params: FormValues,
}

/// What the browser should do after a form's action has succeeded.
pub enum Outcome {
    /// Render the page. Either nothing was posted, or the page shows the action's result.
    ShowPage,
    /// Reload this page with a success message.
    Reload(Success),
    /// Go to another route, and show a success message there.
    RedirectWith(String, Success),
    /// Go to one of our routes.
    Redirect(String),
    /// Go to an absolute URL, which may be on another site.
    RedirectToUrl(String),
}

/// The response to a request that may not see the page: an error, or a redirect to another page.
pub struct Rejection(Box<Response>);

impl Rejection {
    fn redirect(browser: &Browser, route: &str) -> Self {
        Self(Box::new(browser.redirect(route)))
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self(Box::new(error.into_response()))
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        *self.0
    }
}

impl Deref for AdminRequest {
    type Target = PageContext;

    fn deref(&self) -> &PageContext {
        &self.page
    }
}

impl FromRequest<Console> for AdminRequest {
    type Rejection = Rejection;

    async fn from_request(http_request: Request, console: &Console) -> Result<Self, Rejection> {
        let (mut parts, body) = http_request.into_parts();
        let browser = Browser::from_request_parts(&mut parts, console).await?;
        let Path(path_params) = Path::from_request_parts(&mut parts, console).await?;

        let mut request = if parts.uri.path().starts_with("/portal") {
            Self::authenticate_in_portal(console, browser, &parts, path_params).await?
        } else {
            Self::authenticate_in_console(console, browser, &parts, path_params).await?
        };

        if !parts.method.is_safe() {
            // The body is read even for a read-only admin. A client that is still sending would
            // otherwise see a reset connection instead of the 403.
            let form_result = request.read_body(Request::from_parts(parts, body)).await;
            request.actor.require_writer()?;
            form_result?;
        }
        Ok(request)
    }
}

impl AdminRequest {
    /// Makes a request for a caller who has already been authenticated.
    pub fn new(console: Console, actor: Actor, mut page: PageContext) -> Self {
        page.is_read_only = actor.is_read_only();
        Self {
            console,
            actor,
            tenant: None,
            upload: None,
            is_held: false,
            page,
            path_params: FormValues::default(),
        }
    }

    async fn authenticate_in_portal(
        console: &Console,
        browser: Browser,
        parts: &Parts,
        path_params: FormValues,
    ) -> Result<Self, Rejection> {
        let query = FormValues::from_query(&parts.uri)?;
        let id_or_slug = path_params.get("workspace").or(query.get("tenant"));
        let return_to = route_to_repeat(parts).unwrap_or(parts.uri.path());
        let identity = &console.services.identity;
        let access = identity.web.tenant_admin(&browser, id_or_slug, return_to).await?;
        let (tenant, actor) = match access {
            PortalAccess::Granted(tenant, actor) => (tenant, actor),
            PortalAccess::Redirect(sign_in_redirect) => return Err(Rejection(sign_in_redirect)),
        };

        let page = PageContext::new(browser, &parts.uri)?;
        let tenant = console.onboarding.tenant(&actor, tenant.id).await?;
        let is_active = tenant.status == Status::Active;
        let request =
            Self { tenant: Some(tenant), path_params, ..Self::new(console.clone(), actor, page) };

        // The admins of a suspended tenant may open only `/portal/{slug}/billing`, to pay.
        let is_billing_page = request.route.split('/').nth(3) == Some("billing");
        if !is_active && !is_billing_page {
            return Err(Rejection::redirect(&request.browser, &request.route_to("/billing")));
        }
        Ok(request)
    }

    async fn authenticate_in_console(
        console: &Console,
        browser: Browser,
        parts: &Parts,
        path_params: FormValues,
    ) -> Result<Self, Rejection> {
        let Some(actor) = console.services.identity.authn.console_admin(&browser).await? else {
            let return_to = route_to_repeat(parts).unwrap_or_default();
            let query = serde_urlencoded::to_string([("next", return_to)]).unwrap_or_default();
            return Err(Rejection::redirect(&browser, &format!("/console/login?{query}")));
        };
        let tenant_id = path_params.get("workspace").map(str::parse::<TenantId>).transpose();
        let tenant_id = tenant_id.map_err(|_| Error::not_found("tenant"))?;

        let page = PageContext::in_console(browser, &parts.uri)?;
        let mut request = Self { path_params, ..Self::new(console.clone(), actor, page) };
        request.is_held = hold::is_active(&console.services.cx.db).await?;
        if let Some(id) = tenant_id {
            request.tenant = Some(console.onboarding.tenant(&request.actor, id).await?);
        }
        Ok(request)
    }

    async fn read_body(&mut self, http_request: Request) -> Result<()> {
        if !self.route.ends_with("/import") {
            return self.page.read_form(http_request).await;
        }
        let (form, file) = Form::with_file(http_request).await?;
        self.page.form = form;
        self.upload = Some(file);
        Ok(())
    }

    pub fn services(&self) -> &Services {
        &self.console.services
    }

    /// The tenant, for a page that exists only for a tenant.
    pub fn require_tenant(&self) -> Result<&TenantView> {
        self.tenant.as_ref().ok_or_else(|| Error::not_found("tenant"))
    }

    /// The tenant whose data the page shows, or `None` if it shows the operator's own data.
    pub fn tenant_id(&self) -> Option<TenantId> {
        self.tenant.as_ref().map(|tenant| tenant.id)
    }

    /// The route of another page of the same tenant, or of the console if there is no tenant.
    /// `path` is relative to that area, such as `/users`.
    pub fn route_to(&self, path: &str) -> String {
        match &self.tenant {
            Some(tenant) if self.is_console => format!("/console/tenants/{}{path}", tenant.id),
            Some(tenant) => format!("/portal/{}{path}", tenant.slug),
            None => format!("/console{path}"),
        }
    }

    /// Like [`Self::route_to`], with the path prefix of the public URL, for use in a link.
    pub fn href(&self, path: impl AsRef<str>) -> String {
        format!("{}{}", self.base(), self.route_to(path.as_ref()))
    }

    /// Parses the `{id}` segment of the route.
    pub fn path_id<T: FromStr>(&self) -> Result<T> {
        let id = self.path_params.get("id").and_then(|id| id.parse().ok());
        id.ok_or_else(|| Error::not_found("page"))
    }

    /// Parses the query string, usually into the filter of a list.
    pub fn parse_query<T: DeserializeOwned>(&self) -> Result<T> {
        parse_form(self.query.encode().as_bytes())
    }

    pub fn paging(&self) -> Result<Paging> {
        self.parse_query()
    }

    /// An idempotency key for the posted form, so that a double click creates only one thing.
    pub fn idempotency(&self) -> Result<Idempotency> {
        Idempotency::from_form(self.form.text("submission"), &self.form)
    }

    /// Like [`Self::idempotency`], for a form that also posted a file.
    pub fn idempotency_with_file(&self, file: &[u8]) -> Result<Idempotency> {
        let content = (&self.form, foundation::secrets::sha256(file));
        Idempotency::from_form(self.form.text("submission"), &content)
    }

    /// Turns the result of a form's action into a redirect. Returns `None` if the page should be
    /// rendered instead. An error is kept for that page to show, unless it is an internal error.
    pub fn finish_action(&mut self, result: Result<Outcome>) -> Result<Option<Response>> {
        match result {
            Ok(outcome) => Ok(self.redirect_for(outcome)),
            Err(error) if error.status == StatusCode::INTERNAL_SERVER_ERROR => Err(error),
            Err(error) => {
                self.page.error = Some(error);
                Ok(None)
            }
        }
    }

    fn redirect_for(&self, outcome: Outcome) -> Option<Response> {
        let route = match outcome {
            Outcome::ShowPage => return None,
            Outcome::RedirectToUrl(url) => return Some(self.browser.redirect_to_url(&url)),
            Outcome::Reload(success) => {
                let query = self.query.with("done", success.as_str()).encode();
                format!("{}?{query}", self.route)
            }
            Outcome::RedirectWith(route, success) => format!("{route}?done={}", success.as_str()),
            Outcome::Redirect(route) => route,
        };
        Some(self.browser.redirect(&route))
    }
}

/// The path and query to return to after signing in. A redirect cannot repeat a POST.
fn route_to_repeat(parts: &Parts) -> Option<&str> {
    let path_and_query = parts.uri.path_and_query()?;
    parts.method.is_safe().then_some(path_and_query.as_str())
}

/// Routes both a page and its forms to one handler.
pub fn get_and_post<H, T>(handler: H) -> MethodRouter<Console>
where
    H: Handler<T, Console>,
    T: 'static,
{
    axum::routing::get(handler.clone()).post(handler)
}
