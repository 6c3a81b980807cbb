//! The routes that providers know: the OpenID Connect callback, and SAML's two.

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

async fn at(web: &Web, (owner, name): (String, String)) -> Result<Connection> {
    let owner = (owner != "system").then(|| owner.parse()).transpose();
    web.records
        .find_connection(&web.cx.db, owner.map_err(|_| Error::not_found("connection"))?, &name)
        .await
}

pub async fn callback(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Path(path): Path<(String, String)>,
    Query(returned): Query<CallbackParameters>,
) -> Result<Response> {
    let (here, token) = (at(&web, path).await?, returned.state.clone().unwrap_or_default());
    let (sso, stage) = SsoFlow::resume(web, browser, &token).await?;
    // An answer at another connection's route is a mix-up (RFC 9700 section 4.4).
    let (SsoStage::Callback(pending), Protocol::Oidc(oidc), true) =
        (stage, &here.spec.protocol, here.id == sso.connection.id)
    else {
        return Err(sso.expired());
    };
    sso.spend(&token).await?;
    let outcome =
        async { oidc.finish(&sso.web.authn.connector_context(&here)?, pending, returned).await }
            .await;
    sso.conclude(outcome).await
}

pub async fn metadata(
    State(web): State<Arc<Web>>,
    Path(path): Path<(String, String)>,
) -> Result<Response> {
    let connection = at(&web, path).await?;
    let (Protocol::Saml(saml), Some(key)) = (&connection.spec.protocol, &connection.spec.saml_key)
    else {
        return Err(Error::not_found("SAML connection"));
    };
    let xml = saml.our_metadata(&web.cx.public_url.join(&connection.route()), key);
    Ok(([(header::CONTENT_TYPE, "application/samlmetadata+xml")], xml.map_err(Error::internal)?)
        .into_response())
}

#[derive(Deserialize)]
struct Posted {
    #[serde(rename = "SAMLResponse")]
    response: String,
    #[serde(default, rename = "RelayState")]
    state: String,
}

/// This POST comes from another site, so it has none of our cookies and must set none.
pub async fn consume_assertion(
    State(web): State<Arc<Web>>,
    Path(path): Path<(String, String)>,
    request: Request,
) -> Result<Redirect> {
    let (cx, connection) = (&web.cx, at(&web, path).await?);
    let Posted { response, state } = parse_form(&read_body(request).await?)?;
    let token = web.authn.receive_saml_response(&connection, &state, &response).await?;
    Ok(Redirect::to(&cx.public_url.join(&format!("/sso/resume?attempt={token}"))))
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Parked {
    attempt: String,
}

pub async fn resume(
    State(web): State<Arc<Web>>,
    browser: Browser,
    Query(Parked { attempt }): Query<Parked>,
) -> Result<Response> {
    let (sso, stage) = SsoFlow::resume(web, browser, &attempt).await?;
    let SsoStage::Browser(outcome) = stage else { return Err(sso.expired()) };
    sso.spend(&attempt).await?;
    sso.conclude(outcome).await
}
