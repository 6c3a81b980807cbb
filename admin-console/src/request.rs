//! A request by a signed-in admin. A page that takes one cannot be reached without signing in.
//!
//! A page's forms post to the page itself with an `action`. Success redirects, and a refusal shows
//! the page again with what was typed.

use std::ops::Deref;
use std::str::FromStr;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use foundation::http::{Path, Upload, parse_form};
use foundation::idempotency::Idempotency;
use foundation::pages::{Browser, Form};
use foundation::paging::Paging;
use foundation::{Actor, Error, Result, TenantId};
use onboarding::{Services, TenantView};
use serde::de::DeserializeOwned;

use crate::Console;
use crate::ui::{Sheet, Values};

pub struct Visit {
    pub console: Console,
    pub actor: Actor,
    /// On a tenant's pages.
    pub workspace: Option<TenantView>,
    /// The file of an import's form.
    pub upload: Option<Upload>,
    /// Whether a system admin must be told that the installation is held after a restore.
    pub is_held: bool,
    sheet: Sheet,
    params: Values,
}

/// What came of a page's action.
pub enum Outcome {
    /// Nothing was asked, or the page has something to show for it.
    Stay,
    /// With the message `done-…` of this name.
    Done(&'static str),
    DoneAt(String, &'static str),
    /// To one of our routes.
    Go(String),
    /// To a whole URL.
    Leave(String),
}

impl Deref for Visit {
    type Target = Sheet;

    fn deref(&self) -> &Sheet {
        &self.sheet
    }
}

impl FromRequest<Console> for Visit {
    type Rejection = Response;

    async fn from_request(request: Request, console: &Console) -> Result<Self, Response> {
        let (mut parts, body) = request.into_parts();
        let mut visit = match Self::admit(&mut parts, console).await {
            Ok(admitted) => admitted.map_err(|detour| *detour)?,
            Err(error) => return Err(error.into_response()),
        };
        if !parts.method.is_safe() {
            let request = Request::from_parts(parts, body);
            let posted = if visit.route.ends_with("/import") {
                let read = Form::with_file(request).await;
                read.map(|(fields, file)| (visit.sheet.posted, visit.upload) = (fields, Some(file)))
            } else {
                visit.sheet.receive(request).await
            };
            visit.actor.require_writer().and(posted).map_err(Error::into_response)?;
        }
        Ok(visit)
    }
}

impl Visit {
    /// For a page of the console whose reader is known.
    pub fn of(console: Console, actor: Actor, mut sheet: Sheet) -> Self {
        sheet.is_read_only = actor.require_writer().is_err();
        let params = Values::default();
        Self { console, actor, workspace: None, upload: None, is_held: false, sheet, params }
    }

    async fn admit(parts: &mut Parts, console: &Console) -> Result<Result<Self, Box<Response>>> {
        let browser = Browser::from_request_parts(parts, console).await?;
        let Path(params): Path<Values> = Path::from_request_parts(parts, console).await?;
        let next = match parts.uri.path_and_query() {
            Some(asked) if parts.method.is_safe() => asked.as_str(),
            _ => "",
        };
        let identity = &console.services.identity;
        let (actor, tenant, sheet) = if parts.uri.path().starts_with("/portal") {
            let (query, page) = (Values::of(&parts.uri)?, parts.uri.path());
            let named = params.get("workspace").or(query.get("tenant"));
            match identity
                .tenant_admin(&browser, named, if next.is_empty() { page } else { next })
                .await?
            {
                Ok((tenant, actor)) => (actor, Some(tenant.id), Sheet::new(browser, &parts.uri)?),
                Err(detour) => return Ok(Err(detour)),
            }
        } else {
            let Some(actor) = identity.console_admin(&browser).await? else {
                let query = serde_urlencoded::to_string([("next", next)]).unwrap_or_default();
                return Ok(Err(browser.redirect(&format!("/console/login?{query}")).into()));
            };
            let tenant = params.get("workspace").map(str::parse::<TenantId>).transpose();
            let tenant = tenant.map_err(|_| Error::not_found("tenant"))?;
            (actor, tenant, Sheet::in_console(browser, &parts.uri)?)
        };
        let mut visit = Self { params, ..Self::of(console.clone(), actor, sheet) };
        visit.is_held =
            visit.is_console && foundation::hold::is_active(&console.services.cx.db).await?;
        if let Some(id) = tenant {
            visit.workspace = Some(console.onboarding.tenant(&visit.actor, id).await?);
        }
        let is_shut_out = visit
            .workspace
            .as_ref()
            .is_some_and(|tenant| !visit.is_console && tenant.status != tenants::Status::Active);
        let billing = visit.at("/billing");
        if is_shut_out && visit.route.split('/').nth(3) != Some("billing") {
            return Ok(Err(visit.browser.redirect(&billing).into()));
        }
        Ok(Ok(visit))
    }

    pub fn services(&self) -> &Services {
        &self.console.services
    }

    pub fn tenant(&self) -> Result<&TenantView> {
        self.workspace.as_ref().ok_or_else(|| Error::not_found("tenant"))
    }

    /// Whose things the page shows: a tenant's, or else the operator's.
    pub fn owner(&self) -> Option<TenantId> {
        self.workspace.as_ref().map(|tenant| tenant.id)
    }

    /// The route of another page of the same owner.
    pub fn at(&self, page: &str) -> String {
        match &self.workspace {
            Some(tenant) if self.is_console => format!("/console/tenants/{}{page}", tenant.id),
            Some(tenant) => format!("/portal/{}{page}", tenant.slug),
            None => format!("/console{page}"),
        }
    }

    /// The same, as a link.
    pub fn href(&self, page: impl AsRef<str>) -> String {
        format!("{}{}", self.browser.base(), self.at(page.as_ref()))
    }

    /// The `{id}` in the route.
    pub fn id<T: FromStr>(&self) -> Result<T> {
        let id = self.params.get("id").and_then(|id| id.parse().ok());
        id.ok_or_else(|| Error::not_found("page"))
    }

    pub fn filter<T: DeserializeOwned>(&self) -> Result<T> {
        parse_form(self.query.encode().as_bytes())
    }

    pub fn paging(&self) -> Result<Paging> {
        self.filter()
    }

    /// Makes a double click do its work once.
    pub fn once(&self) -> Result<Idempotency> {
        Idempotency::of_form(self.posted.text("submission"), &self.posted)
    }

    pub fn once_with(&self, file: &[u8]) -> Result<Idempotency> {
        let values = (&self.posted, foundation::secrets::sha256(file));
        Idempotency::of_form(self.posted.text("submission"), &values)
    }

    /// The answer, unless the page is to be shown.
    pub fn settle(&mut self, outcome: Result<Outcome>) -> Result<Option<Response>> {
        Ok(match outcome {
            Ok(Outcome::Stay) => None,
            Ok(Outcome::Done(message)) => {
                let query = self.query.with("done", message).encode();
                Some(self.browser.redirect(&format!("{}?{query}", self.route)))
            }
            Ok(Outcome::DoneAt(route, message)) => {
                Some(self.browser.redirect(&format!("{route}?done={message}")))
            }
            Ok(Outcome::Go(route)) => Some(self.browser.redirect(&route)),
            Ok(Outcome::Leave(url)) => Some(self.browser.leave_for(&url)),
            Err(error) if error.status == StatusCode::INTERNAL_SERVER_ERROR => return Err(error),
            Err(error) => {
                self.sheet.refusal = Some(error);
                None
            }
        })
    }
}

/// Runs a page's action, and returns from its handler if that has an answer.
macro_rules! act {
    ($visit:ident, $action:expr) => {
        let outcome = $action.await;
        if let Some(answer) = $visit.settle(outcome)? {
            return Ok(answer);
        }
    };
}

pub(crate) use act;

/// A route for a page and its forms.
pub fn page<H, T>(handler: H) -> axum::routing::MethodRouter<Console>
where
    H: axum::handler::Handler<T, Console>,
    T: 'static,
{
    axum::routing::get(handler.clone()).post(handler)
}
