//! Self-service sign-up: the form, the page that confirms the email address, and the progress page.

mod confirm;
mod form;
mod progress;

use axum::Router;
use axum::extract::Request;
use axum::routing::get;
use foundation::Result;
use foundation::pages::Browser;

use crate::Console;
use crate::request::get_and_post;
use crate::ui::PageContext;

pub fn routes() -> Router<Console> {
    Router::new()
        .route("/signup", get_and_post(form::show))
        .route("/signup/subdomain", get(form::check_slug))
        .route("/signup/confirm", get_and_post(confirm::show))
}

/// Makes the page's context, with the form if one was posted.
async fn read_page(browser: Browser, request: Request) -> Result<PageContext> {
    let mut page = PageContext::new(browser, request.uri())?;
    if !request.method().is_safe() {
        page.read_form(request).await?;
    }
    Ok(page)
}
