//! The routes that identity providers use: the OIDC callback, and SAML's metadata and assertion
//! consumer service (ACS).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Redirect, Response};
use foundation::http::{Path, Query, parse_form, read_body};
use foundation::pages::Browser;
use foundation::{Error, Result};
use identity_authn::federation::attempt::SsoStage;
use identity_connectors::oidc::CallbackParameters;
use identity_records::connections::Connection;
use identity_records::connections::spec::Protocol;
use serde::Deserialize;

use crate::Web;
use crate::sso::SsoFlow;

/// Finds the connection of a route `/sso/{owner}/{name}/...`. The owner is a tenant's id, or
/// `system` for a connection of the system admins.
async fn connection_at(web: &Web, (owner, name): (String, String)) -> Result<Connection> {
    let tenant_id = match owner.as_str() {
        "system" => None,
        id => Some(id.parse().map_err(|_| Error::not_found("connection"))?),
    };
    web.records.find_connection(&web.cx.db, tenant_id, &name).await
}

/// The OIDC redirect URI: exchanges the provider's authorization code for the person's identity.
pub async fn callback(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Path(path): Path<(String, String)>,
    Query(parameters): Query<CallbackParameters>,
) -> Result<Response> {
    let connection = connection_at(&web, path).await?;
    let token = parameters.state.clone().unwrap_or_default();
    let (sso, stage) = SsoFlow::resume(web, browser, &token).await?;

    let SsoStage::Callback(pending) = stage else { return Err(sso.expired_error()) };
    let Protocol::Oidc(oidc) = &connection.spec.protocol else { return Err(sso.expired_error()) };
    // A response at another connection's route is a mix-up attack (RFC 9700 section 4.4).
    if connection.id != sso.connection.id {
        return Err(sso.expired_error());
    }
    sso.consume_attempt(&token).await?;

    let outcome = match sso.web.authn.connector_context(&connection) {
        Ok(context) => oidc.finish(&context, pending, parameters).await,
        Err(error) => Err(error),
    };
    sso.finish(outcome).await
}

/// Serves Tenantry's SAML service provider metadata for one connection.
pub async fn metadata(
    State(web): State<Arc<Web>>,
    Path(path): Path<(String, String)>,
) -> Result<Response> {
    let connection = connection_at(&web, path).await?;
    let (Protocol::Saml(saml), Some(key)) = (&connection.spec.protocol, &connection.spec.saml_key)
    else {
        return Err(Error::not_found("SAML connection"));
    };
    let connection_url = web.cx.public_url.join(&connection.route());
    let xml = saml.our_metadata(&connection_url, key).map_err(Error::internal)?;
    Ok(([(header::CONTENT_TYPE, "application/samlmetadata+xml")], xml).into_response())
}

/// The form that a SAML provider posts (the HTTP-POST binding).
#[derive(Deserialize)]
struct SamlPost {
    #[serde(rename = "SAMLResponse")]
    response: String,
    #[serde(default, rename = "RelayState")]
    state: String,
}

/// The SAML assertion consumer service. This POST comes from another site, so it carries none of
/// Tenantry's cookies and must not set any. The handler stores the result and redirects to
/// `resume`, which does receive the cookies.
pub async fn consume_assertion(
    State(web): State<Arc<Web>>,
    Path(path): Path<(String, String)>,
    request: Request,
) -> Result<Redirect> {
    let connection = connection_at(&web, path).await?;
    let SamlPost { response, state } = parse_form(&read_body(request).await?)?;
    let token = web.authn.receive_saml_response(&connection, &state, &response).await?;
    Ok(Redirect::to(&web.cx.public_url.join(&format!("/sso/resume?attempt={token}"))))
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ResumeQuery {
    attempt: String,
}

/// `GET /sso/resume`: finishes a SAML sign-in, if this is the browser that started it.
pub async fn resume(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(ResumeQuery { attempt }): Query<ResumeQuery>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Browser(outcome) = stage else { return Err(sso.expired_error()) };
    sso.consume_attempt(&attempt).await?;
    sso.finish(outcome).await
}
