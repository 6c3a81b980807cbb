//! The API reference: the OpenAPI document, and a page made from it.

mod page;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use foundation::pages::Browser;
use foundation::{Actor, Result};

use crate::Console;
use crate::ui::Sheet;
use crate::visit::Visit;
use page::ReferencePage;

/// The document is kept as text, which takes a fraction of its tree's memory.
type Reference = (Console, Arc<str>);

pub fn routes(console: Console, document: String) -> Router {
    Router::new()
        .route("/api/v1/openapi.json", get(document_json))
        .route("/api/docs", get(show))
        .with_state((console, document.into()))
}

/// Programs bring a token; a browser brings its console sign-in.
async fn reader(console: &Console, browser: &Browser, headers: &HeaderMap) -> Result<Actor> {
    let identity = &console.services.identity;
    match identity.console_admin(browser).await? {
        Some(admin) => Ok(admin),
        None => identity.api_actor(headers).await,
    }
}

async fn document_json(
    State((console, document)): State<Reference>,
    browser: Browser,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    reader(&console, &browser, &headers).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], document.to_string()))
}

async fn show(
    State((console, document)): State<Reference>,
    browser: Browser,
    headers: HeaderMap,
) -> Result<Response> {
    let actor = reader(&console, &browser, &headers).await?;
    let v = Visit::of(console, actor, Sheet::in_console(browser, &Uri::from_static("/api/docs"))?);
    let document = serde_json::from_str(&document)?;
    let page = ReferencePage::of(&document);
    v.page("API reference", &page)?.offer("OpenAPI document", "/api/v1/openapi.json".into()).show()
}
