//! Serves the OpenAPI document, and the API reference page that is made from it.

mod page;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use foundation::pages::Browser;
use foundation::{Actor, Result};

use self::page::ReferencePage;
use crate::Console;
use crate::request::AdminRequest;
use crate::ui::{English, PageContext};

const DOCUMENT_ROUTE: &str = "/api/v1/openapi.json";
const PAGE_ROUTE: &str = "/api/docs";

#[derive(Clone)]
struct Reference {
    console: Console,
    /// The OpenAPI document as JSON text, which takes far less memory than the parsed document.
    document: Arc<str>,
}

/// The routes of the API reference. `document` is the OpenAPI document as JSON.
pub fn routes(console: Console, document: String) -> Router {
    Router::new()
        .route(DOCUMENT_ROUTE, get(show_document))
        .route(PAGE_ROUTE, get(show_page))
        .with_state(Reference { console, document: document.into() })
}

/// Accepts a system admin's session cookie, or else an access token.
async fn authenticate(console: &Console, browser: &Browser, headers: &HeaderMap) -> Result<Actor> {
    let identity = &console.services.identity;
    match identity.authn.console_admin(browser).await? {
        Some(admin) => Ok(admin),
        None => identity.sessions.api_actor(headers).await,
    }
}

async fn show_document(
    State(Reference { console, document }): State<Reference>,
    browser: Browser,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    authenticate(&console, &browser, &headers).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document.to_string()))
}

async fn show_page(
    State(Reference { console, document }): State<Reference>,
    browser: Browser,
    headers: HeaderMap,
) -> Result<Response> {
    let actor = authenticate(&console, &browser, &headers).await?;
    let page = PageContext::in_console(browser, &Uri::from_static(PAGE_ROUTE))?;
    let request = AdminRequest::new(console, actor, page);

    let document = serde_json::from_str(&document)?;
    let layout = request.layout("API reference", &ReferencePage::new(&document))?;
    layout.with_button(English("OpenAPI document"), DOCUMENT_ROUTE.to_owned()).into_response()
}
