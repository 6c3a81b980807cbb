//! Shows a person a page where a program would get a problem document.

use askama::Template;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::{Browser, View};
use crate::Result;
use crate::http::Problem;

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'a> {
    browser: &'a Browser,
    title: &'a str,
    detail: &'a str,
    request_id: Option<&'a str>,
}

/// Middleware for the routes that serve pages.
pub async fn show_errors(browser: Browser, request: Request, next: Next) -> Result<Response> {
    as_page(&browser, next.run(request).await)
}

/// `response` itself, unless it is a problem document.
pub fn as_page(browser: &Browser, response: Response) -> Result<Response> {
    let Some(problem) = response.extensions().get::<Problem>() else { return Ok(response) };
    let (status, words) = (response.status(), browser.locale);
    let (title, detail) = match status {
        StatusCode::NOT_FOUND => ("error-missing-title", words.t("error-missing")),
        StatusCode::TOO_MANY_REQUESTS => ("error-busy-title", words.t("error-busy")),
        _ if status.is_server_error() => ("error-ours-title", words.t("error-ours")),
        _ => ("error-title", problem.detail.clone()),
    };
    let title = words.t(title);
    let request_id = problem.request_id.as_deref().filter(|_| status.is_server_error());
    let page = ErrorPage { browser, title: &title, detail: &detail, request_id };
    let mut page = View::card(&title, &page)?.status(status).show(browser)?;
    if let Some(wait) = response.headers().get(header::RETRY_AFTER) {
        page.headers_mut().insert(header::RETRY_AFTER, wait.clone());
    }
    Ok(page)
}
