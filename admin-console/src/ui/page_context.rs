//! What a template knows of its request: the language, what was typed and why it was refused.

use std::fmt::Display;
use std::sync::{Mutex, MutexGuard, PoisonError};

use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, Uri};
use foundation::i18n::Locale;
use foundation::pages::{Browser, Form};
use foundation::secrets::random_token;
use foundation::{DateTime, Error, Result};

use super::Values;
use super::labels::{Dated, Moment};

pub struct Sheet {
    pub browser: Browser,
    pub route: String,
    pub query: Values,
    pub posted: Values,
    pub refusal: Option<Error>,
    pub is_console: bool,
    pub is_read_only: bool,
    /// What the action before this page achieved.
    pub(super) news: Option<String>,
    /// Goes into each form, so that a double click counts once.
    pub(super) submission: String,
    open_form: Mutex<String>,
}

impl Sheet {
    pub fn new(browser: Browser, uri: &Uri) -> Result<Self> {
        let query = Values::of(uri)?;
        let news = query.get("done").map(|name| format!("done-{name}"));
        Ok(Self {
            news: news.filter(|key| browser.locale.has(key)),
            browser,
            route: uri.path().to_owned(),
            query: query.with("done", ""),
            posted: Values::default(),
            refusal: None,
            is_console: false,
            is_read_only: false,
            submission: random_token(),
            open_form: Mutex::default(),
        })
    }

    pub fn in_console(browser: Browser, uri: &Uri) -> Result<Self> {
        Ok(Self { is_console: true, ..Self::new(browser.in_console(), uri)? })
    }

    /// Reads the posted form, if its CSRF token is right.
    pub async fn receive(&mut self, request: Request) -> Result<()> {
        Form::from_request(request, &()).await.map(|Form(posted)| self.posted = posted)
    }

    /// The action of the form that is being rendered.
    pub(super) fn open_form(&self) -> MutexGuard<'_, String> {
        self.open_form.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn action(&self) -> &str {
        self.posted.text("action")
    }

    pub fn status(&self) -> StatusCode {
        self.refusal.as_ref().map_or(StatusCode::OK, |error| error.status)
    }

    /// Whether the page's main form is shown again. A row's button sends an `id`.
    pub fn is_retyping(&self) -> bool {
        self.refusal.is_some() && !self.posted.has("id")
    }

    pub fn base(&self) -> &str {
        self.browser.base()
    }

    /// This page with its query.
    pub fn here(&self) -> String {
        self.with_query(&self.query)
    }

    pub(super) fn with_query(&self, query: &Values) -> String {
        format!("{}{}?{}", self.base(), self.route, query.encode()).trim_end_matches('?').to_owned()
    }

    /// The message with this key. The console's own words, which start with a capital, stay.
    pub fn t(&self, key: impl AsRef<str>) -> String {
        match key.as_ref() {
            words if self.is_console && words.starts_with(char::is_uppercase) => words.to_owned(),
            key => self.browser.locale.t(key),
        }
    }

    pub fn with(&self, key: &str, name: &str, value: impl Display) -> String {
        self.browser.locale.with(key, name, value)
    }

    pub fn day(&self, at: &DateTime) -> Moment {
        self.localised(at.day(), "%Y-%m-%d")
    }

    pub fn minute(&self, at: &DateTime) -> Moment {
        self.localised(at.minute(), "%Y-%m-%d %H:%M UTC")
    }

    pub fn second(&self, at: &DateTime) -> Moment {
        self.localised(at.second(), "%Y-%m-%d %H:%M:%S")
    }

    pub fn is_english(&self) -> bool {
        self.browser.locale == Locale::English
    }

    /// Months have only English names.
    fn localised(&self, moment: Moment, format: &'static str) -> Moment {
        if self.is_english() { moment } else { Moment { format, ..moment } }
    }
}
