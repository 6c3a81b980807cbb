//! The authorization endpoint (OIDC Core section 3.1.2).

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::{Query, parse_form, read_body};
use foundation::pages::Browser;
use foundation::{Error, Result};
use tenants::Tenant;

use super::error::OAuthError;
use super::reply::ReturnAddress;
use super::request::{AuthorizationRequest, Parameters};
use crate::Identity;
use crate::clients::{self, Client, Destination};
use crate::sign_in::Door;

pub async fn by_get(
    State(identity): State<Identity>,
    browser: Browser,
    Query(parameters): Query<Parameters>,
) -> Result<Response> {
    authorize(&identity, browser, parameters).await
}

pub async fn by_post(
    State(identity): State<Identity>,
    browser: Browser,
    request: Request,
) -> Result<Response> {
    authorize(&identity, browser, parse_form(&read_body(request).await?)?).await
}

async fn authorize(
    identity: &Identity,
    mut browser: Browser,
    given: Parameters,
) -> Result<Response> {
    let (cx, locale) = (&identity.cx, browser.locale);
    // Until the redirect URI is known to be the client's, errors are shown and never sent.
    let refusal = |key| Error::new(StatusCode::BAD_REQUEST, "invalid_request", locale.t(key));
    let client =
        clients::store::find(&cx.db, given.client_id.as_deref().unwrap_or_default()).await?;
    let client = client.ok_or_else(|| refusal("error-client"))?;
    let redirect_uri = given.redirect_uri.clone().unwrap_or_default();
    let host_tenant =
        match clients::resolve(&cx.db, &client.settings.redirect_uris, &redirect_uri).await? {
            None => return Err(refusal("error-redirect")),
            Some(Destination::AnyTenant) => None,
            Some(Destination::Tenant(tenant)) => {
                Some(*tenant.ok_or_else(|| refusal("no-access-inactive"))?)
            }
        };

    let by_post = given.response_mode.as_deref() == Some("form_post");
    let reply_to = ReturnAddress { redirect_uri, state: given.state.clone(), by_post };
    match check(identity, &client, given, reply_to.clone(), host_tenant).await? {
        Ok((request, tenant)) => {
            let journey = identity.begin_journey(&mut browser, request, tenant)?;
            identity
                .advance(&browser, &journey, identity.sign_in_at(&browser, Door::Users).await?)
                .await
        }
        Err(error) => reply_to.fail(cx, &browser, &error),
    }
}

/// The request and its tenant, or the error to send back.
async fn check(
    identity: &Identity,
    client: &Client,
    given: Parameters,
    reply_to: ReturnAddress,
    host_tenant: Option<Tenant>,
) -> Result<Result<(AuthorizationRequest, Option<Tenant>), OAuthError>> {
    let wrong = |why: &str| Ok(Err(OAuthError::request(why)));
    let named_tenant = match &given.tenant {
        Some(reference) => Some(tenants::find_by_reference(&identity.cx.db, reference).await?),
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
        (Some(name), tenant) => match identity.usable_connection(tenant.as_ref(), name).await? {
            Some(connection) => Some(connection.id),
            None => return wrong("connection names no connection that the tenant can use"),
        },
    };
    let subject = match given.id_token_hint.as_ref().map(|token| identity.id_token_hint(token)) {
        Some(None) => return wrong("id_token_hint is not our ID token"),
        hint => hint.flatten().map(|hint| hint.sub),
    };
    let request = given.check(client, reply_to, tenant.as_ref().map(|t| t.id), identity.cx.now());
    Ok(request.map(|request| (AuthorizationRequest { subject, connection, ..request }, tenant)))
}
