//! The routes that providers know: the OpenID Connect callback, and SAML's two.

use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Redirect, Response};
use foundation::http::{Path, Query, parse_form, read_body};
use foundation::pages::Browser;
use foundation::{Error, Result};
use serde::Deserialize;

use super::Passage;
use crate::federation::attempt::{Attempt, Stage};
use crate::federation::connectors::ExternalIdentity;
use crate::federation::connectors::oidc::Returned;
use crate::federation::connectors::saml::Asserted;
use crate::federation::{Connection, Fault, Protocol};
use crate::oauth::JourneyFields;
use crate::{Identity, spent};

async fn at(identity: &Identity, (owner, name): (String, String)) -> Result<Connection> {
    let owner = (owner != "system").then(|| owner.parse()).transpose();
    identity.named(&identity.cx.db, owner.map_err(|_| Error::not_found("connection"))?, &name).await
}

pub async fn callback(
    State(identity): State<Identity>,
    browser: Browser,
    Path(path): Path<(String, String)>,
    Query(returned): Query<Returned>,
) -> Result<Response> {
    let (here, token) = (at(&identity, path).await?, returned.state.clone().unwrap_or_default());
    let (passage, stage) = Passage::resume(identity, browser, &token).await?;
    // An answer at another connection's route is a mix-up (RFC 9700 section 4.4).
    let (Stage::Callback(pending), Protocol::Oidc(oidc), true) =
        (stage, &here.spec.protocol, here.id == passage.connection.id)
    else {
        return Err(passage.expired());
    };
    passage.spend(&token).await?;
    let outcome =
        async { oidc.finish(&passage.identity.call(&here)?, pending, returned).await }.await;
    passage.conclude(outcome).await
}

pub async fn metadata(
    State(identity): State<Identity>,
    Path(path): Path<(String, String)>,
) -> Result<Response> {
    let connection = at(&identity, path).await?;
    let (Protocol::Saml(saml), Some(key)) = (&connection.spec.protocol, &connection.spec.saml_key)
    else {
        return Err(Error::not_found("SAML connection"));
    };
    let xml = saml.our_metadata(&identity.cx.public_url.join(&connection.route()), key);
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
    State(identity): State<Identity>,
    Path(path): Path<(String, String)>,
    request: Request,
) -> Result<Redirect> {
    let (cx, connection) = (&identity.cx, at(&identity, path).await?);
    let Posted { response, state } = parse_form(&read_body(request).await?)?;
    let (attempt, request) = match Attempt::find(cx, &state).await? {
        Some((attempt, Stage::Assertion(request)))
            if attempt.connection == connection.id && Attempt::end(cx, &state).await? =>
        {
            (attempt, Some(request))
        }
        _ => {
            let journey = JourneyFields::default();
            (Attempt { connection: connection.id, browser: None, journey, is_test: false }, None)
        }
    };
    let outcome = verify(&identity, &connection, request.as_deref(), &response).await?;
    let token = attempt.wait(cx, Stage::Browser(outcome)).await?;
    Ok(Redirect::to(&cx.public_url.join(&format!("/sso/resume?attempt={token}"))))
}

async fn verify(
    identity: &Identity,
    connection: &Connection,
    request: Option<&str>,
    response: &str,
) -> Result<Result<ExternalIdentity, Fault>> {
    let (Protocol::Saml(saml), Some(key)) = (&connection.spec.protocol, &connection.spec.saml_key)
    else {
        return Err(Error::not_found("SAML connection"));
    };
    let checking = async { saml.finish(&identity.call(connection)?, key, request, response).await };
    let Asserted { identity: who, once } = match checking.await {
        Ok(asserted) => asserted,
        Err(fault) => return Ok(Err(fault)),
    };
    let mut tx = identity.cx.db.begin().await?;
    for (id, until) in once {
        if !spent::spend(&mut tx, &format!("saml {} {id}", connection.id), until).await? {
            return Ok(Err(Fault::failed("the SAML response has been used before")));
        }
    }
    tx.commit().await.map(|()| Ok(who))
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Parked {
    attempt: String,
}

pub async fn resume(
    State(identity): State<Identity>,
    browser: Browser,
    Query(Parked { attempt }): Query<Parked>,
) -> Result<Response> {
    let (passage, stage) = Passage::resume(identity, browser, &attempt).await?;
    let Stage::Browser(outcome) = stage else { return Err(passage.expired()) };
    passage.spend(&attempt).await?;
    passage.conclude(outcome).await
}
