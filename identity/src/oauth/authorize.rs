//! The authorization endpoint (OIDC Core section 3.1.2).

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use foundation::http::{Query, parse_form, read_body};
use foundation::pages::Browser;
use foundation::{Error, Result};

use super::error::OAuthError;
use super::request::{Parameters, ReturnAddress};
use crate::Identity;
use crate::clients::{self, Match};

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
    let matches = client.settings.redirect_uris.iter().filter_map(|uri| uri.matches(&redirect_uri));
    // If a pattern ties the host to a tenant, a plain entry for the same URI does not loosen it.
    let host_tenant = match matches.max_by_key(|found| *found != Match::AnyTenant) {
        None => return Err(refusal("error-redirect")),
        Some(Match::AnyTenant) => None,
        Some(Match::Tenant(slug)) => {
            let tenant = tenants::find_by_reference(&cx.db, slug.as_str()).await?;
            Some(tenant.ok_or_else(|| refusal("no-access-inactive"))?)
        }
    };

    let reply_to = ReturnAddress { redirect_uri, state: given.state.clone() };
    let named_tenant = match &given.tenant {
        Some(reference) => Some(tenants::find_by_reference(&cx.db, reference).await?),
        None => None,
    };
    let tenant = match (host_tenant, named_tenant) {
        (_, Some(None)) => Err(OAuthError::request("tenant names no tenant")),
        (Some(host), Some(Some(named))) if host.id != named.id => {
            Err(OAuthError::request("tenant is not the tenant of the redirect_uri"))
        }
        (host, named) => Ok(host.or(named.flatten())),
    };
    let checked = tenant.and_then(|tenant| {
        let id = tenant.as_ref().map(|tenant| tenant.id);
        Ok((given.check(&client, reply_to.clone(), id, cx.now())?, tenant))
    });
    match checked {
        Ok((request, tenant)) => {
            let journey = identity.begin_journey(&mut browser, request, tenant)?;
            identity.advance(&browser, &journey, identity.current_sign_in(&browser).await?).await
        }
        Err(error) => Ok(browser.leave_for(&reply_to.with_error(cx.public_url.as_str(), &error))),
    }
}
