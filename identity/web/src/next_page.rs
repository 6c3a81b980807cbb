//! Decides where a browser goes next in a sign-in flow.
//!
//! A flow keeps no "current step". After every page, `Web::continue_flow` works out from the
//! session and the request what is still missing: signing in, a required action such as a second
//! factor, or the choice of a tenant. When nothing is missing, the application gets its
//! authorization code. So a person cannot skip a step by opening a later page directly.
//!
//! A request with `prompt=none` must never show a page. Wherever a page would be needed, the
//! application gets an error instead (OIDC Core section 3.1.2.6).

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use foundation::Result;
use foundation::http::Query;
use foundation::i18n::Message;
use foundation::pages::{Browser, View};
use identity_authn::authorization_request::AuthorizationRequest;
use identity_authn::login_flow::{LoginFlow, LoginFlowFields};
use identity_authn::next_step::TenantChoice;
use identity_oauth::error::OAuthError;
use identity_records::accounts::Account;
use identity_records::accounts::login_area::LoginArea;
use identity_records::domains;
use identity_records::members::Member;
use identity_sessions::auth_context::{AuthContext, RequiredAction};
use identity_sessions::session::Session;
use tenants::Tenant;

use crate::notice::notice;
use crate::{Web, client_redirect};

#[derive(Template)]
#[template(path = "workspaces.html")]
struct WorkspacesPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    email: &'a str,
    /// The encrypted authorization request, which the form sends back.
    request: &'a str,
    choices: Vec<Tenant>,
    /// Why the account cannot enter any tenant, if that is the case.
    error: Option<String>,
}

/// `GET /oauth/continue`: resumes a flow, such as after the person has picked a workspace.
pub async fn resume(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    let session = web.sessions.current_session(&browser, LoginArea::Users).await?;
    web.continue_flow(&browser, &flow, session).await
}

impl Web {
    /// Starts a session for an account that has passed its first factor, and continues the flow.
    pub(crate) async fn log_in_and_continue(
        &self,
        mut browser: Browser,
        flow: &LoginFlow,
        account: &Account,
        auth: AuthContext,
    ) -> Result<Response> {
        let session = self.authn.log_in(&mut browser, flow, account, auth).await?;
        self.continue_flow(&browser, flow, Some(session)).await
    }

    /// Sends the browser to the first step that it has not completed, or finishes the flow.
    pub(crate) async fn continue_flow(
        &self,
        browser: &Browser,
        flow: &LoginFlow,
        session: Option<Session>,
    ) -> Result<Response> {
        let next_page = NextPage { web: self, browser, flow };
        let request = flow.request.as_ref();

        if let Some(request) = request
            && let Some(session) = &session
            && request.is_unexpected_user(session)
        {
            let error = OAuthError::new("login_required", "not the person of id_token_hint");
            return client_redirect::send_error(&request.reply_to, &self.cx, browser, &error);
        }

        let is_accepted = |session: &Session| request.is_none_or(|r| r.accepts(session));
        let Some(session) = session.filter(is_accepted) else {
            return next_page.start_sign_in().await;
        };

        let required_action =
            self.authn.required_action_for(&session, flow.tenant.as_ref()).await?;
        if let Some(required_action) = required_action {
            return next_page.ask_for(required_action, None);
        }

        match request {
            Some(request) => next_page.choose_tenant(request, &session).await,
            // No application is waiting: the person signed in to open one of Tenantry's own pages.
            None => Ok(browser.return_to(flow.next(), flow.area.home())),
        }
    }
}

/// The steps of `Web::continue_flow`, with the values that they all need.
struct NextPage<'a> {
    web: &'a Web,
    browser: &'a Browser,
    flow: &'a LoginFlow,
}

impl NextPage<'_> {
    /// Asks the person to sign in. If the request's `login_hint` is an email whose domain has an
    /// SSO connection, the browser goes straight to that connection.
    async fn start_sign_in(&self) -> Result<Response> {
        let Self { web, browser, flow } = self;
        let login_hint = match &flow.request {
            Some(request) if !request.silent && request.connection.is_none() => {
                request.login_hint.as_deref().unwrap_or_default()
            }
            _ => "",
        };
        match web.authn.connection_for_email(login_hint, flow.tenant.as_ref()).await? {
            Some((tenant, connection)) => {
                let route = flow.sso_route(&connection.name, Some(tenant.slug.as_str()));
                Ok(browser.redirect(&route))
            }
            None => self.ask_for(RequiredAction::SignIn, None),
        }
    }

    /// Redirects to the page for `action`. `workspace` is the slug of the tenant that requires the
    /// action, if the flow does not name that tenant yet.
    fn ask_for(&self, action: RequiredAction, workspace: Option<&str>) -> Result<Response> {
        let names_connection = self.flow.request.as_ref().is_some_and(|r| r.connection.is_some());
        let (page, error_code) = match action {
            RequiredAction::SignIn if !names_connection => ("/login", "login_required"),
            RequiredAction::SignIn | RequiredAction::SignInWithSso => {
                ("/login/sso", "login_required")
            }
            RequiredAction::SecondFactor
            | RequiredAction::Enrolment
            | RequiredAction::NewPassword(_) => ("/login/step", "interaction_required"),
        };
        match &self.flow.request {
            Some(request) if request.silent => self.reject_silent_request(request, error_code),
            _ => Ok(self.flow.redirect_to(self.browser, page, workspace)),
        }
    }

    /// Works out which tenant the authorization is for, and asks the person if there are several.
    async fn choose_tenant(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
    ) -> Result<Response> {
        let implied_tenant = self.implied_tenant(request, session).await?;
        match self.web.authn.choose_tenant(&session.account, implied_tenant.as_ref()).await? {
            TenantChoice::SignIn => self.ask_for(RequiredAction::SignIn, None),
            TenantChoice::Chosen(membership) => {
                let (tenant, member) = *membership;
                self.enter_tenant(request, session, &tenant, &member).await
            }
            TenantChoice::Pick(choices) => self.show_picker(request, session, choices),
            TenantChoice::NoAccess(reason) => self.show_no_access(request, session, reason),
        }
    }

    /// Returns the tenant that is known without asking: the one that the flow names, or else the
    /// one whose SSO connection was used, or else the one that owns the email's domain.
    async fn implied_tenant(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
    ) -> Result<Option<Tenant>> {
        let db = &self.web.cx.db;
        if let Some(tenant) = &self.flow.tenant {
            return Ok(Some(tenant.clone()));
        }
        if let Some(tenant_id) = session.auth.tenant() {
            return Ok(Some(tenants::find(db, tenant_id).await?));
        }
        // With `prompt=select_account`, the email's domain must not choose for the person.
        if request.select_account {
            return Ok(None);
        }
        domains::tenant_by_email_domain(db, &session.account).await
    }

    /// Checks the session against the chosen tenant's policy, and then grants the request.
    async fn enter_tenant(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
        tenant: &Tenant,
        member: &Member,
    ) -> Result<Response> {
        // `continue_flow` has already applied the policy if the flow names the tenant, or if the
        // session came from SSO.
        let is_policy_checked = self.flow.tenant.is_some() || session.auth.sso.is_some();
        if !is_policy_checked
            && let Some(action) = self.web.authn.required_action_for(session, Some(tenant)).await?
        {
            return self.ask_for(action, Some(tenant.slug.as_str()));
        }
        self.grant(request, session, member).await
    }

    /// Approves the waiting device, or sends an authorization code to the application.
    async fn grant(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
        member: &Member,
    ) -> Result<Response> {
        let Self { web, browser, .. } = self;
        if let Some(consent) = &request.device {
            web.oauth.approve_device(browser, consent, member, session).await?;
            return notice(browser, Message::DeviceDone, Message::DeviceClose);
        }
        let code = web.oauth.issue_code(request, member, session, browser.locale).await?;
        client_redirect::send(&request.reply_to, &web.cx, browser, &[("code", &code)])
    }

    fn show_picker(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
        choices: Vec<Tenant>,
    ) -> Result<Response> {
        if request.silent {
            return self.reject_silent_request(request, "account_selection_required");
        }
        self.workspaces_page(session, Message::PickTitle, choices, None)
    }

    fn show_no_access(
        &self,
        request: &AuthorizationRequest,
        session: &Session,
        reason: Message,
    ) -> Result<Response> {
        if request.silent {
            return self.reject_silent_request(request, "interaction_required");
        }
        self.workspaces_page(session, Message::NoAccessTitle, Vec::new(), Some(reason))
    }

    fn workspaces_page(
        &self,
        session: &Session,
        title: Message,
        choices: Vec<Tenant>,
        error: Option<Message>,
    ) -> Result<Response> {
        let browser = self.browser;
        let status = if error.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
        let title = &browser.locale.t(title);
        let page = WorkspacesPage {
            browser,
            title,
            email: &session.account.label,
            request: self.flow.sealed_request(),
            choices,
            error: error.map(|message| browser.locale.t(message)),
        };
        View::card(title, &page)?.status(status).allow_external_redirect().show(browser)
    }

    /// Tells the application that its `prompt=none` request cannot succeed without a page.
    fn reject_silent_request(
        &self,
        request: &AuthorizationRequest,
        error_code: &'static str,
    ) -> Result<Response> {
        let error = OAuthError::new(error_code, "prompt=none, but the person has to act");
        client_redirect::send_error(&request.reply_to, &self.web.cx, self.browser, &error)
    }
}
