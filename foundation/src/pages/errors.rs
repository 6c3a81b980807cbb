//! Turns a problem document into an HTML error page, on the routes that people open in a browser.

use askama::Template;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::{Browser, View};
use crate::Result;
use crate::http::{InvalidFields, Problem};
use crate::i18n::{Locale, Message};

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
    error_as_page(&browser, next.run(request).await)
}

/// Replaces a problem document with an error page. Any other response is returned as it is.
pub fn error_as_page(browser: &Browser, response: Response) -> Result<Response> {
    let Some(problem) = response.extensions().get::<Problem>() else { return Ok(response) };
    let status = response.status();
    let locale = browser.locale;
    let (title, detail) = if status == StatusCode::NOT_FOUND {
        (Message::ErrorMissingTitle, locale.t(Message::ErrorMissing))
    } else if status == StatusCode::TOO_MANY_REQUESTS {
        (Message::ErrorBusyTitle, locale.t(Message::ErrorBusy))
    } else if status.is_server_error() {
        (Message::ErrorOursTitle, locale.t(Message::ErrorOurs))
    } else if let Some(InvalidFields(fields)) = response.extensions().get()
        && locale != Locale::English
    {
        (Message::ErrorTitle, locale.t(fields.as_slice()))
    } else {
        (Message::ErrorTitle, problem.detail.clone())
    };

    let title = locale.t(title);
    let request_id = problem.request_id.as_deref().filter(|_| status.is_server_error());
    let body = ErrorPage { browser, title: &title, detail: &detail, request_id };
    let mut page = View::card(&title, &body)?.status(status).show(browser)?;
    if let Some(retry_after) = response.headers().get(header::RETRY_AFTER) {
        page.headers_mut().insert(header::RETRY_AFTER, retry_after.clone());
    }
    Ok(page)
}
