//! Server-rendered pages: the layout, its assets, cookies and forms.

mod assets;
mod browser;
mod errors;
mod form;

use askama::Template;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};

pub use assets::routes as asset_routes;
pub use browser::Browser;
pub use errors::{error_as_page, show_errors};
pub use form::Form;

use crate::Result;

/// A page's rendered body, with the options for the HTML document and the response around it.
pub struct View {
    title: String,
    body: String,
    frame: Frame,
    status: StatusCode,
    live: bool,
    allows_external_redirect: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Frame {
    /// One narrow card under the product's name.
    Card,
    /// No frame, because the body has its own navigation.
    Bare,
}

#[derive(Template)]
#[template(path = "layout.html")]
struct Layout<'a> {
    view: &'a View,
    browser: &'a Browser,
    assets_version: &'a str,
}

/// The product's logo and name.
#[derive(Template)]
#[template(path = "wordmark.html")]
pub struct Wordmark<'a> {
    browser: &'a Browser,
    assets_version: &'a str,
}

impl askama::filters::HtmlSafe for Wordmark<'_> {}

impl View {
    /// A page that is one narrow card, such as the sign-in form.
    pub fn card(title: impl Into<String>, body: &impl Template) -> Result<Self> {
        Ok(Self { frame: Frame::Card, ..Self::bare(title, body)? })
    }

    /// A page whose body fills the whole window.
    pub fn bare(title: impl Into<String>, body: &impl Template) -> Result<Self> {
        Ok(Self {
            title: title.into(),
            body: body.render()?,
            frame: Frame::Bare,
            status: StatusCode::OK,
            live: false,
            allows_external_redirect: false,
        })
    }

    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    /// Sets the status 422 if the page shows a form again because of an error.
    pub fn with_form_error(self, has_error: bool) -> Self {
        if has_error { self.status(StatusCode::UNPROCESSABLE_ENTITY) } else { self }
    }

    /// Makes the page poll the server, and replace its elements that are marked `data-live`.
    pub fn live(self, live: bool) -> Self {
        Self { live, ..self }
    }

    /// Lets a form's response redirect to another site, by leaving `form-action` out of the
    /// content security policy. Chrome applies that directive to every redirect after a POST.
    pub fn allow_external_redirect(self) -> Self {
        Self { allows_external_redirect: true, ..self }
    }

    /// Whether the body has one of the attributes that `forms.js` acts on.
    fn has_scripted_form(&self) -> bool {
        let attributes = [" data-passkey=\"", " data-submit>", " data-check=\""];
        attributes.iter().any(|attribute| self.body.contains(attribute))
    }

    /// Renders the whole document, and responds with it and with the browser's new cookies.
    pub fn show(self, browser: &Browser) -> Result<Response> {
        let html = Layout { view: &self, browser, assets_version: &assets::VERSION }.render()?;
        let form_action = if self.allows_external_redirect { "" } else { "; form-action 'self'" };
        let asset_source = browser.asset_source();
        let policy = format!(
            "default-src 'none'; style-src {asset_source}; script-src 'self'; \
             img-src {asset_source}; connect-src 'self'; base-uri 'none'; \
             frame-ancestors 'none'{form_action}"
        );
        let headers = [
            (header::CONTENT_SECURITY_POLICY, policy.as_str()),
            (header::REFERRER_POLICY, "same-origin"),
        ];
        Ok(browser.add_cookies((self.status, headers, Html(html)).into_response()))
    }
}
