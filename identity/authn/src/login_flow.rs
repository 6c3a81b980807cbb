//! The state that the sign-in pages pass to one another, in query strings and hidden form fields.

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

const SEALING_PURPOSE: &str = "authorization request";
/// A longer `next` or `workspace` is ignored, because it has to fit in a `Location` header.
const MAX_FIELD_BYTES: usize = 2048;

/// A [`LoginFlow`] in the form that the browser carries.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoginFlowFields {
    /// The sealed [`AuthorizationRequest`].
    request: Option<String>,
    /// The tenant that the person typed or picked.
    pub workspace: Option<String>,
    /// The Tenantry page to return to after signing in.
    pub next: Option<String>,
}

/// One person's way through the sign-in pages: which area they sign in to, and for what.
pub struct LoginFlow {
    pub area: LoginArea,
    pub fields: LoginFlowFields,
    /// `None` if no application is waiting for the result.
    pub request: Option<AuthorizationRequest>,
    /// The tenant that the request named, or else the one that matches `workspace`.
    pub tenant: Option<Tenant>,
}

impl LoginFlow {
    /// Creates a flow that ends at one of Tenantry's own pages, not at an application.
    pub fn to_own_page(area: LoginArea, next: &str) -> Self {
        let fields = LoginFlowFields { next: Some(next.to_owned()), ..LoginFlowFields::default() };
        Self { area, fields, request: None, tenant: None }
    }

    /// Returns the tenant if the application chose it, in which case the person cannot change it.
    pub fn fixed_tenant(&self) -> Option<&Tenant> {
        self.request.as_ref()?.tenant.and(self.tenant.as_ref())
    }

    /// Where to look for the person's account.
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

    /// Returns the route of a sign-in page in this flow's area, with the flow in its query.
    /// `workspace` overrides the flow's own.
    pub fn route(&self, page: &str, workspace: Option<&str>) -> String {
        let workspace = workspace.unwrap_or(self.workspace());
        let pairs =
            [("request", self.sealed_request()), ("workspace", workspace), ("next", self.next())];
        let non_empty: Vec<_> = pairs.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        let query = encode_query(&non_empty);
        let route = self.area.route(page);
        let separator = if query.is_empty() { "" } else { "?" };
        format!("{route}{separator}{query}")
    }

    /// Returns the route that continues this flow with the named SSO connection.
    pub fn sso_route(&self, connection: &str, workspace: Option<&str>) -> String {
        with_query(&self.route("/login/sso", workspace), &[("connection", connection)])
    }

    pub fn redirect_to(&self, browser: &Browser, page: &str, workspace: Option<&str>) -> Response {
        browser.redirect(&self.route(page, workspace))
    }
}

impl Authn {
    /// Returns the route at which a browser starts to sign in for this request.
    pub fn continue_route(&self, request: &AuthorizationRequest) -> Result<String> {
        Ok(format!(
            "/oauth/continue?request={}",
            self.cx.data_key.seal_text(SEALING_PURPOSE, request)?
        ))
    }

    /// Starts a flow for an authorization request, and switches to the request's language.
    pub fn begin_flow(
        &self,
        browser: &mut Browser,
        request: AuthorizationRequest,
        tenant: Option<Tenant>,
    ) -> Result<LoginFlow> {
        browser.locale = request.locale.unwrap_or(browser.locale);
        let sealed = self.cx.data_key.seal_text(SEALING_PURPOSE, &request)?;
        let fields = LoginFlowFields { request: Some(sealed), ..LoginFlowFields::default() };
        Ok(LoginFlow { area: LoginArea::Users, fields, request: Some(request), tenant })
    }

    /// Rebuilds the flow from the fields that the browser sent, and switches to the flow's
    /// language. Fails if the sealed request is invalid or has expired.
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

        let request = match &fields.request {
            Some(sealed) => Some(self.open_request(sealed, browser.locale)?),
            None => None,
        };
        if let Some(locale) = request.as_ref().and_then(|request| request.locale) {
            browser.locale = locale;
        }

        let fixed_tenant = request.as_ref().and_then(|request| request.tenant);
        let tenant = match (fixed_tenant, &fields.workspace) {
            (Some(id), _) => Some(tenants::find(&self.cx.db, id).await?),
            (None, Some(workspace)) => tenants::find_by_reference(&self.cx.db, workspace).await?,
            (None, None) => None,
        };
        Ok(LoginFlow { area, fields, request, tenant })
    }

    fn open_request(&self, sealed: &str, locale: Locale) -> Result<AuthorizationRequest> {
        match self.cx.data_key.open_text::<AuthorizationRequest>(SEALING_PURPOSE, sealed) {
            Ok(request) if request.expires_at > self.cx.now() => Ok(request),
            _ => Err(expired(locale)),
        }
    }
}

/// Appends query parameters to a URI, which may already have some.
pub fn with_query(uri: &str, pairs: &[(&str, &str)]) -> String {
    let query = encode_query(pairs);
    let separator = if uri.contains('?') { '&' } else { '?' };
    if query.is_empty() { uri.to_owned() } else { format!("{uri}{separator}{query}") }
}

fn encode_query(pairs: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}
