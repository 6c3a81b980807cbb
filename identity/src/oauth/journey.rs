//! What the pages of a sign-in hand to one another.

use axum::http::StatusCode;
use axum::response::Response;
use foundation::i18n::Locale;
use foundation::pages::Browser;
use foundation::{Error, Result};
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use super::request::AuthorizationRequest;
use crate::Identity;
use crate::sign_in::Door;
use crate::sign_in::credentials::Realm;

const PURPOSE: &str = "authorization request";
/// A longer value is dropped: it would have to fit in a `Location` header.
const MAX_FIELD_BYTES: usize = 2048;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct JourneyFields {
    request: Option<String>,
    /// The tenant that the person typed or picked.
    pub workspace: Option<String>,
    /// The page of ours that asked for the sign-in.
    pub next: Option<String>,
}

pub struct Journey {
    pub door: Door,
    pub fields: JourneyFields,
    /// Absent when no application is waiting.
    pub request: Option<AuthorizationRequest>,
    pub tenant: Option<Tenant>,
}

impl Journey {
    /// A journey that ends at one of our own pages.
    pub fn towards(door: Door, next: &str) -> Self {
        let fields = JourneyFields { next: Some(next.to_owned()), ..JourneyFields::default() };
        Self { door, fields, request: None, tenant: None }
    }

    /// The tenant, if the application chose it.
    pub fn fixed_tenant(&self) -> Option<&Tenant> {
        self.request.as_ref()?.tenant.and(self.tenant.as_ref())
    }

    pub fn realm(&self) -> Realm {
        match self.door {
            Door::Console => Realm::Console,
            Door::Users => Realm::of(self.tenant.as_ref(), self.fields.workspace.is_some()),
        }
    }

    pub fn sealed_request(&self) -> &str {
        self.fields.request.as_deref().unwrap_or_default()
    }

    pub fn next(&self) -> &str {
        self.fields.next.as_deref().filter(|next| next.len() <= MAX_FIELD_BYTES).unwrap_or_default()
    }

    pub fn workspace(&self) -> &str {
        self.fields
            .workspace
            .as_deref()
            .filter(|name| name.len() <= MAX_FIELD_BYTES)
            .unwrap_or_default()
    }

    /// The route of a page behind this journey's door, with the journey in its query.
    pub fn route(&self, page: &str, workspace: Option<&str>) -> String {
        let workspace = workspace.unwrap_or(self.workspace());
        let pairs =
            [("request", self.sealed_request()), ("workspace", workspace), ("next", self.next())];
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        let query =
            query.extend_pairs(pairs.iter().filter(|(_, value)| !value.is_empty())).finish();
        format!("{}{}{query}", self.door.route(page), if query.is_empty() { "" } else { "?" })
    }

    /// The route that leads on through the connection with this name.
    pub fn through(&self, connection: &str, workspace: Option<&str>) -> String {
        super::reply::with_query(
            &self.route("/login/sso", workspace),
            &[("connection", connection)],
        )
    }

    pub fn visit(&self, browser: &Browser, page: &str, workspace: Option<&str>) -> Response {
        browser.redirect(&self.route(page, workspace))
    }
}

pub fn expired(locale: Locale) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "expired", locale.t("error-request-expired"))
}

impl Identity {
    /// The route that takes a browser on with this request.
    pub(crate) fn route_of(&self, request: &AuthorizationRequest) -> Result<String> {
        Ok(format!("/oauth/continue?request={}", self.cx.data_key.seal_text(PURPOSE, request)?))
    }

    pub(super) fn begin_journey(
        &self,
        browser: &mut Browser,
        request: AuthorizationRequest,
        tenant: Option<Tenant>,
    ) -> Result<Journey> {
        browser.locale = request.locale.unwrap_or(browser.locale);
        let sealed = self.cx.data_key.seal_text(PURPOSE, &request)?;
        let fields = JourneyFields { request: Some(sealed), ..JourneyFields::default() };
        Ok(Journey { door: Door::Users, fields, request: Some(request), tenant })
    }

    pub(crate) async fn resume_journey(
        &self,
        browser: &mut Browser,
        door: Door,
        fields: JourneyFields,
    ) -> Result<Journey> {
        if door == Door::Console {
            browser.locale = Locale::English;
            return Ok(Journey::towards(door, fields.next.as_deref().unwrap_or_default()));
        }
        let request = fields.request.as_deref().map(|sealed| {
            (self.cx.data_key.open_text::<AuthorizationRequest>(PURPOSE, sealed).ok())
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
        Ok(Journey { door, fields, request, tenant })
    }
}
