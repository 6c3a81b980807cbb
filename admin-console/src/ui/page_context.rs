//! What a template knows about its request: the language, the posted values, and any error.

use std::sync::{Mutex, MutexGuard, PoisonError};

use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, Uri};
use foundation::i18n::{Locale, Message, Translate};
use foundation::pages::{Browser, Form};
use foundation::secrets::random_token;
use foundation::{DateTime, Error, Result};

use super::format::{FormatTime, Timestamp};
use super::{FormValues, Success};

pub struct PageContext {
    pub browser: Browser,
    /// The path of the request, without the path prefix of the public URL.
    pub route: String,
    pub query: FormValues,
    /// The posted form. It is empty for a GET.
    pub form: FormValues,
    /// Why the posted form's action failed.
    pub error: Option<Error>,
    pub is_console: bool,
    /// Whether the admin may only look, as support staff do. Pages then hide their forms.
    pub is_read_only: bool,
    /// What the action that redirected to this page achieved.
    pub(super) success: Option<Success>,
    /// A random value in each form of this page, from which an idempotency key is made.
    pub(super) submission_id: String,
    /// The action of the form that the template is rendering. Templates get only `&self`, so
    /// setting it needs a lock.
    current_form: Mutex<String>,
}

impl PageContext {
    pub fn new(browser: Browser, uri: &Uri) -> Result<Self> {
        let query = FormValues::from_query(uri)?;
        Ok(Self {
            browser,
            route: uri.path().to_owned(),
            query: query.without("done"),
            form: FormValues::default(),
            error: None,
            is_console: false,
            is_read_only: false,
            success: query.get("done").and_then(Success::parse),
            submission_id: random_token(),
            current_form: Mutex::default(),
        })
    }

    pub fn in_console(browser: Browser, uri: &Uri) -> Result<Self> {
        Ok(Self { is_console: true, ..Self::new(browser.in_console(), uri)? })
    }

    /// Reads the posted form. This fails if the form's CSRF token is wrong.
    pub async fn read_form(&mut self, request: Request) -> Result<()> {
        let Form(form) = Form::from_request(request, &()).await?;
        self.form = form;
        Ok(())
    }

    pub(super) fn current_form(&self) -> MutexGuard<'_, String> {
        self.current_form.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Which of the page's forms was posted. It is empty for a GET.
    pub fn action(&self) -> &str {
        self.form.text("action")
    }

    /// The HTTP status to render the page with.
    pub fn status(&self) -> StatusCode {
        self.error.as_ref().map_or(StatusCode::OK, |error| error.status)
    }

    /// Whether a form with fields failed, and is shown again to be corrected. This is false for a
    /// form that is only a button, which posts an `id`.
    pub fn has_form_to_correct(&self) -> bool {
        self.error.is_some() && !self.form.has("id")
    }

    /// The text to show under the field at `path`, if the error is about that field.
    pub fn field_error(&self, path: &str, label: &str) -> Option<String> {
        if !self.has_form_to_correct() {
            return None;
        }
        let invalid_fields = &self.error.as_ref()?.invalid_fields;
        let problem = &invalid_fields.iter().find(|invalid| invalid.field == path)?.problem;

        // The API's text has more detail than the translation, such as a file's line numbers.
        if self.is_console || (path == "file" && self.is_english()) {
            Some(format!("{label} {problem}."))
        } else {
            Some(self.t(problem))
        }
    }

    /// The error to show above the page. If a field shows the cause, this only points at it.
    pub fn error_banner(&self, is_shown_at_field: bool) -> Option<String> {
        let error = self.error.as_ref()?;
        if is_shown_at_field {
            Some(self.t(Message::RefusedMarked))
        } else if self.is_console {
            Some(error.detail.clone())
        } else {
            Some(self.t(error))
        }
    }

    /// The path prefix of the public URL, with which every link starts.
    pub fn base(&self) -> &str {
        self.browser.base()
    }

    /// A link to this page, with its query.
    pub fn current_url(&self) -> String {
        self.url_with_query(&self.query)
    }

    pub(super) fn url_with_query(&self, query: &FormValues) -> String {
        let url = format!("{}{}?{}", self.base(), self.route, query.encode());
        url.trim_end_matches('?').to_owned()
    }

    /// Translates `text` into the page's language.
    pub fn t(&self, text: impl Translate) -> String {
        self.browser.locale.t(text)
    }

    pub fn is_english(&self) -> bool {
        self.browser.locale == Locale::English
    }

    pub fn day(&self, time: &DateTime) -> Timestamp {
        self.localised(time.day(), "%Y-%m-%d")
    }

    pub fn minute(&self, time: &DateTime) -> Timestamp {
        self.localised(time.minute(), "%Y-%m-%d %H:%M UTC")
    }

    pub fn second(&self, time: &DateTime) -> Timestamp {
        self.localised(time.second(), "%Y-%m-%d %H:%M:%S")
    }

    /// We have the names of months only in English, so other languages get a numeric format.
    fn localised(&self, timestamp: Timestamp, numeric_format: &'static str) -> Timestamp {
        if self.is_english() { timestamp } else { timestamp.with_format(numeric_format) }
    }
}
