//! The authorization endpoint (OIDC Core section 3.1.2): checks a request, and issues its code.

pub mod parameters;

use foundation::i18n::Locale;
use foundation::i18n::Message;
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
        given: AuthorizeParameters,
        locale: Locale,
    ) -> Result<RequestCheck> {
        let cx = &self.cx;
        // Until the redirect URI is known to be the client's, errors are shown and never sent.
        let refusal = |key| Error::with_code(ErrorCode::InvalidRequest, locale.t(key));
        let client =
            clients::store::find(&cx.db, given.client_id.as_deref().unwrap_or_default()).await?;
        let client = client.ok_or_else(|| refusal(Message::ErrorClient))?;
        let redirect_uri = given.redirect_uri.clone().unwrap_or_default();
        let host_tenant = match clients::match_redirect_uri(
            &cx.db,
            &client.settings.redirect_uris,
            &redirect_uri,
        )
        .await?
        {
            None => return Err(refusal(Message::ErrorRedirect)),
            Some(RedirectTarget::AnyTenant) => None,
            Some(RedirectTarget::Tenant(tenant)) => {
                Some(*tenant.ok_or_else(|| refusal(Message::NoAccessInactive))?)
            }
        };

        let by_post = given.response_mode.as_deref() == Some("form_post");
        let reply_to = ClientRedirect { redirect_uri, state: given.state.clone(), by_post };
        check(self, &client, given, reply_to, host_tenant).await
    }

    /// Stores a grant for the member, and returns its authorization code.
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
async fn check(
    oauth: &OAuth,
    client: &Client,
    given: AuthorizeParameters,
    reply_to: ClientRedirect,
    host_tenant: Option<Tenant>,
) -> Result<RequestCheck> {
    let wrong = |why: &str| Ok(RequestCheck::Rejected(reply_to.clone(), OAuthError::request(why)));
    let named_tenant = match &given.tenant {
        Some(reference) => Some(tenants::find_by_reference(&oauth.cx.db, reference).await?),
        None => None,
    };
    let tenant = match (host_tenant, named_tenant) {
        (_, Some(None)) => return wrong("tenant names no tenant"),
        (Some(host), Some(Some(named))) if host.id != named.id => {
            return wrong("tenant is not the tenant of the redirect_uri");
        }
        (host, named) => host.or(named.flatten()),
    };
    let connection = match (&given.connection, &tenant) {
        (None, _) => None,
        (Some(_), None) => return wrong("connection needs tenant, or a tenant's redirect_uri"),
        (Some(name), tenant) => match oauth.records.usable_connection(tenant.as_ref(), name).await?
        {
            Some(connection) => Some(connection.id),
            None => return wrong("connection names no connection that the tenant can use"),
        },
    };
    let subject =
        match given.id_token_hint.as_ref().map(|token| oauth.sessions.id_token_hint(token)) {
            Some(None) => return wrong("id_token_hint is not our ID token"),
            hint => hint.flatten().map(|hint| hint.sub),
        };
    let tenant_id = tenant.as_ref().map(|tenant| tenant.id);
    Ok(match given.check(client, reply_to.clone(), tenant_id, oauth.cx.now()) {
        Ok(request) => {
            let request = AuthorizationRequest { subject, connection, ..request };
            RequestCheck::Accepted(Box::new(request), tenant.map(Box::new))
        }
        Err(error) => RequestCheck::Rejected(reply_to, error),
    })
}
