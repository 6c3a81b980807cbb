//! The authorization endpoint (OIDC Core section 3.1.2): checks a request, and issues its code.

pub mod parameters;

use foundation::i18n::{Locale, Message};
use foundation::{Error, ErrorCode, Result};
use identity_authn::authorization_request::{AuthorizationRequest, ClientRedirect};
use identity_records::clients;
use identity_records::clients::{Client, RedirectTarget};
use identity_records::link_errors::expired;
use identity_records::members::Member;
use identity_sessions::grants::CodeRequest;
use identity_sessions::session::Session;
use identity_sessions::{grants, session};
use tenants::Tenant;

use crate::OAuth;
use crate::authorize::parameters::AuthorizeParameters;
use crate::error::OAuthError;

/// The result of checking an authorization request whose client and redirect URI are valid.
pub enum RequestCheck {
    /// The request, and its tenant if the request or its redirect URI names one.
    Accepted(Box<AuthorizationRequest>, Option<Box<Tenant>>),
    /// The error must be sent back to the client.
    Rejected(ClientRedirect, OAuthError),
}

impl OAuth {
    /// Checks an authorization request. An unknown client or redirect URI is an error that must be
    /// shown to the person, since there is nowhere safe to send it.
    pub async fn check_authorization_request(
        &self,
        parameters: AuthorizeParameters,
        locale: Locale,
    ) -> Result<RequestCheck> {
        let cx = &self.cx;
        // Until the redirect URI is known to be the client's, an error must not be sent to it.
        let invalid = |message| Error::with_code(ErrorCode::InvalidRequest, locale.t(message));
        let client_id = parameters.client_id.as_deref().unwrap_or_default();
        let client = clients::store::find(&cx.db, client_id).await?;
        let client = client.ok_or_else(|| invalid(Message::ErrorClient))?;

        let redirect_uri = parameters.redirect_uri.clone().unwrap_or_default();
        let registered_uris = &client.settings.redirect_uris;
        let target = clients::match_redirect_uri(&cx.db, registered_uris, &redirect_uri).await?;
        let redirect_tenant = match target {
            None => return Err(invalid(Message::ErrorRedirect)),
            Some(RedirectTarget::AnyTenant) => None,
            Some(RedirectTarget::Tenant(tenant)) => {
                Some(*tenant.ok_or_else(|| invalid(Message::NoAccessInactive))?)
            }
        };

        let by_post = parameters.response_mode.as_deref() == Some("form_post");
        let reply_to = ClientRedirect { redirect_uri, state: parameters.state.clone(), by_post };
        check_parameters(self, &client, parameters, reply_to, redirect_tenant).await
    }

    /// Stores a grant for the member, and returns its authorization code. Fails if the session has
    /// ended in the meantime.
    pub async fn issue_code(
        &self,
        request: &AuthorizationRequest,
        member: &Member,
        session: &Session,
        locale: Locale,
    ) -> Result<String> {
        let mut tx = self.cx.db.begin().await?;
        if !session::store::lock_and_check(&mut tx, member.account_id, session.id).await? {
            return Err(expired(locale));
        }
        let code_request = CodeRequest {
            client_id: &request.client_id,
            scope: &request.scope,
            redirect_uri: &request.reply_to.redirect_uri,
            code_challenge: request.code_challenge.as_deref(),
            nonce: request.nonce.as_deref(),
        };
        let code = grants::create_with_code(&mut tx, &code_request, member, session).await?;
        tx.commit().await?;
        Ok(code)
    }
}

/// Checks the parameters that name a tenant, a connection or a user, and then all others.
/// `redirect_tenant` is the tenant that the redirect URI belongs to, if it belongs to one.
async fn check_parameters(
    oauth: &OAuth,
    client: &Client,
    parameters: AuthorizeParameters,
    reply_to: ClientRedirect,
    redirect_tenant: Option<Tenant>,
) -> Result<RequestCheck> {
    let reject = |reason: &str| {
        Ok(RequestCheck::Rejected(reply_to.clone(), OAuthError::invalid_request(reason)))
    };

    let mut tenant = redirect_tenant;
    if let Some(reference) = &parameters.tenant {
        let Some(named) = tenants::find_by_reference(&oauth.cx.db, reference).await? else {
            return reject("tenant names no tenant");
        };
        if tenant.as_ref().is_some_and(|redirect_tenant| redirect_tenant.id != named.id) {
            return reject("tenant is not the tenant of the redirect_uri");
        }
        tenant = tenant.or(Some(named));
    }

    let mut connection = None;
    if let Some(name) = &parameters.connection {
        if tenant.is_none() {
            return reject("connection needs tenant, or a tenant's redirect_uri");
        }
        let Some(named) = oauth.records.usable_connection(tenant.as_ref(), name).await? else {
            return reject("connection names no connection that the tenant can use");
        };
        connection = Some(named.id);
    }

    let mut subject = None;
    if let Some(token) = &parameters.id_token_hint {
        let Some(hint) = oauth.sessions.id_token_hint(token) else {
            return reject("id_token_hint is not our ID token");
        };
        subject = Some(hint.sub);
    }

    let tenant_id = tenant.as_ref().map(|tenant| tenant.id);
    match parameters.into_request(client, reply_to.clone(), tenant_id, oauth.cx.now()) {
        Ok(request) => {
            let request = AuthorizationRequest { subject, connection, ..request };
            Ok(RequestCheck::Accepted(Box::new(request), tenant.map(Box::new)))
        }
        Err(error) => Ok(RequestCheck::Rejected(reply_to, error)),
    }
}
