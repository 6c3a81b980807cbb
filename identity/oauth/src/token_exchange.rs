//! A Keystone token in exchange for ours (RFC 8693).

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

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

#[derive(Deserialize)]
pub struct Fields {
    subject_token: String,
    subject_token_type: String,
    requested_token_type: Option<String>,
    actor_token: Option<String>,
    audience: Option<String>,
    resource: Option<String>,
    scope: Option<String>,
    tenant: String,
    /// It may be left out by a tenant with one Keystone.
    connection: Option<String>,
}

/// Section 2.2.2 has `invalid_request` for a token that will not do.
fn refusal(error: ProviderError) -> OAuthError {
    match error {
        ProviderError::Wrong(_) => {
            OAuthError::request("subject_token is not good for this connection")
        }
        ProviderError::Unreachable(_) => OAuthError::unavailable("the provider cannot be reached"),
        other => OAuthError::request(other.to_string()),
    }
}

impl Fields {
    fn check(&self, client: &Client) -> Result<(), OAuthError> {
        let wanted = self.requested_token_type.as_deref().unwrap_or(ACCESS_TOKEN);
        if self.subject_token_type != ACCESS_TOKEN || ![ACCESS_TOKEN, JWT].contains(&wanted) {
            Err(OAuthError::request(format!("both token types must be {ACCESS_TOKEN}")))
        } else if self.actor_token.is_some() {
            Err(OAuthError::request("actor_token is not supported"))
        } else if self
            .audience
            .iter()
            .chain(&self.resource)
            .any(|target| target != client.audience())
        {
            Err(OAuthError::new("invalid_target", "only this client's own audience is offered"))
        } else {
            Ok(())
        }
    }

    async fn connection(&self, oauth: &OAuth) -> Result<Connection, OAuthError> {
        let db = &oauth.cx.db;
        let tenant = tenants::find_by_reference(db, &self.tenant).await?;
        let tenant = tenant.filter(tenants::Tenant::is_active);
        let tenant = tenant.ok_or_else(|| OAuthError::request("tenant names no active tenant"))?;
        let mut all = oauth.records.usable_connections(db, Some(&tenant)).await?;
        all.retain(|one| {
            matches!(one.spec.protocol, Protocol::Keystone(_))
                && self.connection.as_ref().is_none_or(|name| one.name == *name)
        });
        let one = <[Connection; 1]>::try_from(all).map(|[one]| one);
        one.map_err(|_| {
            OAuthError::request("connection must name a Keystone connection of the tenant")
        })
    }
}

pub async fn exchange(
    oauth: &OAuth,
    client: &Client,
    given: Fields,
) -> Result<TokenResponse, OAuthError> {
    given.check(client)?;
    let scope = scopes::for_user(client, given.scope.as_deref().unwrap_or(scopes::DEFAULT));
    let (scope, connection) = (scope.map_err(OAuthError::scope)?, given.connection(oauth).await?);
    let who = match oauth.authn.check_directory_token(&connection, &given.subject_token).await {
        Ok(who) => who,
        Err(error) => {
            oauth.authn.record_provider_error(&connection, &error).await?;
            return Err(refusal(error));
        }
    };
    let (account, auth) = match oauth.authn.link_account(&connection, &who, None).await? {
        LinkOutcome::Linked(account, auth) => (account, auth),
        LinkOutcome::Rejected(error) => return Err(refusal(error)),
        LinkOutcome::NeedsPassword(_) => {
            return Err(OAuthError::request(
                "the user has an account; one sign-in in a browser links it",
            ));
        }
    };
    if account.has_second_factor() && !auth.has_second_factor() {
        return Err(OAuthError::request(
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
        user.ok_or_else(|| OAuthError::request("the user or tenant is not active"))?;
    let grant = grants::create_without_code(&mut tx, client, &scope, &member, auth).await?;
    Ok(token::issue(oauth, tx, client, &grant).await?.with_issued_token_type(ACCESS_TOKEN))
}
