//! What the pages of a sign-in hand to one another.

use axum::response::Response;
use foundation::Result;
use foundation::i18n::Locale;
use foundation::pages::Browser;
use identity_records::accounts::login_area::LoginArea;
use identity_records::link_errors::expired;
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use crate::Authn;
use crate::authorization_request::AuthorizationRequest;
use crate::credentials::AccountScope;

const PURPOSE: &str = "authorization request";
/// A longer value is dropped: it would have to fit in a `Location` header.
const MAX_FIELD_BYTES: usize = 2048;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoginFlowFields {
    request: Option<String>,
    /// The tenant that the person typed or picked.
    pub workspace: Option<String>,
    /// The page of ours that asked for the sign-in.
    pub next: Option<String>,
}

pub struct LoginFlow {
    pub area: LoginArea,
    pub fields: LoginFlowFields,
    /// Absent when no application is waiting.
    pub request: Option<AuthorizationRequest>,
    pub tenant: Option<Tenant>,
}

impl LoginFlow {
    /// A journey that ends at one of our own pages.
    pub fn to_own_page(area: LoginArea, next: &str) -> Self {
        let fields = LoginFlowFields { next: Some(next.to_owned()), ..LoginFlowFields::default() };
        Self { area, fields, request: None, tenant: None }
    }

    /// The tenant, if the application chose it.
    pub fn fixed_tenant(&self) -> Option<&Tenant> {
        self.request.as_ref()?.tenant.and(self.tenant.as_ref())
    }

    pub fn scope(&self) -> AccountScope {
        match self.area {
            LoginArea::Console => AccountScope::Console,
            LoginArea::Users => {
                AccountScope::of(self.tenant.as_ref(), self.fields.workspace.is_some())
            }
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
        format!("{}{}{query}", self.area.route(page), if query.is_empty() { "" } else { "?" })
    }

    /// The route that leads on through the connection with this name.
    pub fn sso_route(&self, connection: &str, workspace: Option<&str>) -> String {
        with_query(&self.route("/login/sso", workspace), &[("connection", connection)])
    }

    pub fn redirect_to(&self, browser: &Browser, page: &str, workspace: Option<&str>) -> Response {
        browser.redirect(&self.route(page, workspace))
    }
}

impl Authn {
    /// The route that takes a browser on with this request.
    pub fn continue_route(&self, request: &AuthorizationRequest) -> Result<String> {
        Ok(format!("/oauth/continue?request={}", self.cx.data_key.seal_text(PURPOSE, request)?))
    }

    pub fn begin_flow(
        &self,
        browser: &mut Browser,
        request: AuthorizationRequest,
        tenant: Option<Tenant>,
    ) -> Result<LoginFlow> {
        browser.locale = request.locale.unwrap_or(browser.locale);
        let sealed = self.cx.data_key.seal_text(PURPOSE, &request)?;
        let fields = LoginFlowFields { request: Some(sealed), ..LoginFlowFields::default() };
        Ok(LoginFlow { area: LoginArea::Users, fields, request: Some(request), tenant })
    }

    pub async fn resume_flow(
        &self,
        browser: &mut Browser,
        area: LoginArea,
        fields: LoginFlowFields,
    ) -> Result<LoginFlow> {
        if area == LoginArea::Console {
            browser.locale = Locale::English;
            return Ok(LoginFlow::to_own_page(area, fields.next.as_deref().unwrap_or_default()));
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
        Ok(LoginFlow { area, fields, request, tenant })
    }
}

pub fn with_query(uri: &str, pairs: &[(&str, &str)]) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    let joiner = if uri.contains('?') { '&' } else { '?' };
    if query.is_empty() { uri.to_owned() } else { format!("{uri}{joiner}{query}") }
}
