//! The signed-in system admin. A page that takes one cannot be reached without signing in.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use foundation::Actor;
use foundation::i18n::Locale;
use foundation::pages::Browser;

use crate::Console;

pub struct Admin {
    pub actor: Actor,
    pub browser: Browser,
    /// The page being shown, for the navigation.
    pub route: String,
}

impl Admin {
    pub fn email(&self) -> Option<&str> {
        match &self.actor {
            Actor::SystemAdmin { email, .. } => Some(email.as_str()),
            _ => None,
        }
    }
}

impl FromRequestParts<Console> for Admin {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, console: &Console) -> Result<Self, Response> {
        let browser = Browser::from_request_parts(parts, console).await;
        let mut browser = browser.map_err(IntoResponse::into_response)?;
        browser.locale = Locale::English;
        let actor = console.services.identity.console_admin(&browser).await;
        let Some(actor) = actor.map_err(IntoResponse::into_response)? else {
            let next = parts.uri.path_and_query().filter(|_| parts.method.is_safe());
            let query =
                serde_urlencoded::to_string([("next", next.map_or("", |next| next.as_str()))]);
            return Err(browser.redirect(&format!("/console/login?{}", query.unwrap_or_default())));
        };
        Ok(Self { actor, browser, route: parts.uri.path().to_owned() })
    }
}
