//! Exchanges an OpenStack Keystone token for Tenantry tokens (RFC 8693).

use foundation::Result;
use identity_authn::federation::account_linking::LinkOutcome;
use identity_connectors::ProviderError;
use identity_records::accounts;
use identity_records::clients::{Client, scopes};
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use identity_records::members::eligibility::active_member;
use identity_sessions::grants;
use identity_sessions::tokens::issue::TokenResponse;
use serde::Deserialize;

use crate::error::OAuthError;
use crate::{OAuth, token};

const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

/// The parameters of section 2.1, and Tenantry's own `tenant` and `connection`.
#[derive(Deserialize)]
pub struct ExchangeForm {
    subject_token: String,
    subject_token_type: String,
    requested_token_type: Option<String>,
    actor_token: Option<String>,
    audience: Option<String>,
    resource: Option<String>,
    scope: Option<String>,
    tenant: String,
    /// The connection's name. It may be left out if the tenant has only one Keystone connection.
    connection: Option<String>,
}

/// Section 2.2.2 requires `invalid_request` for a subject token that is not acceptable.
fn to_oauth_error(error: ProviderError) -> OAuthError {
    match error {
        ProviderError::Wrong(_) => {
            OAuthError::invalid_request("subject_token is not good for this connection")
        }
        ProviderError::Unreachable(_) => {
            OAuthError::temporarily_unavailable("the provider cannot be reached")
        }
        other => OAuthError::invalid_request(other.to_string()),
    }
}

impl ExchangeForm {
    /// Rejects the features of the RFC that Tenantry does not support.
    fn check(&self, client: &Client) -> Result<(), OAuthError> {
        let requested_type = self.requested_token_type.as_deref().unwrap_or(ACCESS_TOKEN_TYPE);
        if self.subject_token_type != ACCESS_TOKEN_TYPE
            || ![ACCESS_TOKEN_TYPE, JWT_TYPE].contains(&requested_type)
        {
            let description = format!("both token types must be {ACCESS_TOKEN_TYPE}");
            return Err(OAuthError::invalid_request(description));
        }
        if self.actor_token.is_some() {
            return Err(OAuthError::invalid_request("actor_token is not supported"));
        }
        let mut targets = self.audience.iter().chain(&self.resource);
        if targets.any(|target| target != client.audience()) {
            let description = "only this client's own audience is offered";
            return Err(OAuthError::new("invalid_target", description));
        }
        Ok(())
    }

    /// Returns the Keystone connection that the form names. Exactly one must match.
    async fn find_connection(&self, oauth: &OAuth) -> Result<Connection, OAuthError> {
        let db = &oauth.cx.db;
        let tenant = tenants::find_by_reference(db, &self.tenant).await?;
        let tenant = tenant.filter(tenants::Tenant::is_active);
        let tenant =
            tenant.ok_or_else(|| OAuthError::invalid_request("tenant names no active tenant"))?;

        let mut candidates = oauth.records.usable_connections(db, Some(&tenant)).await?;
        candidates.retain(|connection| {
            matches!(connection.spec.protocol, Protocol::Keystone(_))
                && self.connection.as_ref().is_none_or(|name| connection.name == *name)
        });
        match <[Connection; 1]>::try_from(candidates) {
            Ok([connection]) => Ok(connection),
            Err(_) => Err(OAuthError::invalid_request(
                "connection must name a Keystone connection of the tenant",
            )),
        }
    }
}

/// Asks Keystone whom the token belongs to, links that identity to an account as an SSO login does,
/// and issues tokens for the account.
pub async fn exchange(
    oauth: &OAuth,
    client: &Client,
    form: ExchangeForm,
) -> Result<TokenResponse, OAuthError> {
    form.check(client)?;
    let scope = scopes::for_user(client, form.scope.as_deref().unwrap_or(scopes::DEFAULT));
    let scope = scope.map_err(OAuthError::invalid_scope)?;
    let connection = form.find_connection(oauth).await?;

    let identity = match oauth.authn.check_directory_token(&connection, &form.subject_token).await {
        Ok(identity) => identity,
        Err(error) => {
            oauth.authn.record_provider_error(&connection, &error).await?;
            return Err(to_oauth_error(error));
        }
    };
    let (account, auth) = match oauth.authn.link_account(&connection, &identity, None).await? {
        LinkOutcome::Linked(account, auth) => (account, auth),
        LinkOutcome::Rejected(error) => return Err(to_oauth_error(error)),
        LinkOutcome::NeedsPassword(_) => {
            return Err(OAuthError::invalid_request(
                "the user already has an account; to link it, they must sign in once in a browser",
            ));
        }
    };
    if account.has_second_factor() && !auth.has_second_factor() {
        return Err(OAuthError::invalid_request(
            "the user has a second factor, and the token was got without one",
        ));
    }

    let mut tx = oauth.cx.db.begin().await?;
    accounts::store::lock(&mut tx, account.id).await?;
    let user = match connection.tenant_id {
        Some(tenant) => active_member(&tx, tenant, account.id).await?,
        None => None,
    };
    let (_, member) =
        user.ok_or_else(|| OAuthError::invalid_request("the user or tenant is not active"))?;
    let grant = grants::create_without_code(&mut tx, client, &scope, &member, auth).await?;
    let tokens = token::issue_for_grant(oauth, tx, client, &grant).await?;
    Ok(tokens.with_issued_token_type(ACCESS_TOKEN_TYPE))
}
