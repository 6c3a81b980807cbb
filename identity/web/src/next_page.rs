//! A person's way from an authorization request to a code: sign in, choose a tenant, return.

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
    request: &'a str,
    choices: Vec<Tenant>,
    refusal: Option<String>,
}

/// Where the picker leads.
pub async fn proceed(
    State(web): State<Arc<Web>>,
    mut browser: Browser,
    Query(fields): Query<LoginFlowFields>,
) -> Result<Response> {
    let flow = web.authn.resume_flow(&mut browser, LoginArea::Users, fields).await?;
    web.continue_flow(
        &browser,
        &flow,
        web.sessions.current_session(&browser, LoginArea::Users).await?,
    )
    .await
}

impl Web {
    /// Signs the browser in with its first proof, and goes on.
    pub async fn enter(
        &self,
        mut browser: Browser,
        flow: &LoginFlow,
        account: &Account,
        auth: AuthContext,
    ) -> Result<Response> {
        let session = self.authn.log_in(&mut browser, flow, account, auth).await?;
        self.continue_flow(&browser, flow, Some(session)).await
    }

    /// Goes on from wherever the sign-in stands.
    pub async fn continue_flow(
        &self,
        browser: &Browser,
        flow: &LoginFlow,
        session: Option<Session>,
    ) -> Result<Response> {
        let (request, locale) = (flow.request.as_ref(), browser.locale);
        let give_up = |error| {
            let error = OAuthError::new(error, "prompt=none, but the person has to act");
            let silent = request.filter(|request| request.silent);
            silent
                .map(|request| client_redirect::fail(&request.reply_to, &self.cx, browser, &error))
        };
        let ask = |required_action, workspace| {
            let (page, error) = match required_action {
                RequiredAction::SignIn if request.is_none_or(|r| r.connection.is_none()) => {
                    ("/login", "login_required")
                }
                RequiredAction::SignIn | RequiredAction::SignInWithSso => {
                    ("/login/sso", "login_required")
                }
                _ => ("/login/step", "interaction_required"),
            };
            give_up(error).unwrap_or_else(|| Ok(flow.redirect_to(browser, page, workspace)))
        };
        if let Some((request, found)) = request.zip(session.as_ref())
            && request.is_unexpected_user(found)
        {
            let error = OAuthError::new("login_required", "not the person of id_token_hint");
            return client_redirect::fail(&request.reply_to, &self.cx, browser, &error);
        }
        let Some(session) = session.filter(|found| request.is_none_or(|r| r.accepts(found))) else {
            let hinted = request.filter(|r| !r.silent && r.connection.is_none());
            let hint = hinted.and_then(|r| r.login_hint.as_deref()).unwrap_or_default();
            return match self.authn.connection_for(hint, flow.tenant.as_ref()).await? {
                Some((tenant, connection)) => {
                    Ok(browser
                        .redirect(&flow.sso_route(&connection.name, Some(tenant.slug.as_str()))))
                }
                None => ask(RequiredAction::SignIn, None),
            };
        };
        let account = &session.account;
        if let Some(required_action) =
            self.authn.required_action_for(&session, flow.tenant.as_ref()).await?
        {
            return ask(required_action, None);
        }
        let Some(request) = request else {
            return Ok(browser.return_to(flow.next(), flow.area.home()));
        };

        let known = match &flow.tenant {
            None if let Some(own) = session.auth.tenant() => {
                Some(tenants::find(&self.cx.db, own).await?)
            }
            None if !request.picks => domains::home_tenant(&self.cx.db, account).await?,
            known => known.clone(),
        };
        let (error, title, choices, refusal) = match self
            .authn
            .choose_tenant(account, known.as_ref())
            .await?
        {
            TenantChoice::SignIn => return ask(RequiredAction::SignIn, None),
            TenantChoice::Chosen(found) => {
                let (tenant, member) = *found;
                let is_checked = flow.tenant.is_some() || session.auth.upstream.is_some();
                let required_action = if is_checked {
                    None
                } else {
                    self.authn.required_action_for(&session, Some(&tenant)).await?
                };
                return match required_action {
                    Some(required_action) => ask(required_action, Some(tenant.slug.as_str())),
                    None => self.grant(browser, request, &member, &session).await,
                };
            }
            TenantChoice::Pick(choices) => {
                ("account_selection_required", Message::PickTitle, choices, None)
            }
            TenantChoice::NoAccess(why) => {
                ("interaction_required", Message::NoAccessTitle, Vec::new(), Some(locale.t(why)))
            }
        };
        if let Some(answer) = give_up(error) {
            return answer;
        }
        let status = if refusal.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
        let (title, email, request) = (&locale.t(title), &account.label, flow.sealed_request());
        let page = WorkspacesPage { browser, title, email, request, choices, refusal };
        View::card(title, &page)?.status(status).leaving_site().show(browser)
    }

    async fn grant(
        &self,
        browser: &Browser,
        request: &AuthorizationRequest,
        member: &Member,
        session: &Session,
    ) -> Result<Response> {
        if let Some(consent) = &request.device {
            self.oauth.approve_device(browser, consent, member, session).await?;
            return notice(browser, Message::DeviceDone, Message::DeviceClose);
        }
        let code = self.oauth.issue_code(request, member, session, browser.locale).await?;
        client_redirect::send(&request.reply_to, &self.cx, browser, &[("code", &code)])
    }
}
