//! Why an operation did not happen, with the caller's text kept apart from the operator's.

use std::fmt;

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Error {
    pub status: StatusCode,
    /// Stable, for programs.
    pub code: &'static str,
    /// Safe to show to the caller.
    pub detail: String,
    pub fields: Vec<FieldError>,
    /// For logs and system admins only.
    cause: Option<anyhow::Error>,
}

/// What is wrong with one field of a request.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FieldError {
    /// The field's path, such as `admin.email`.
    pub field: String,
    pub message: String,
}

impl Error {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into(), fields: Vec::new(), cause: None }
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", format!("There is no such {what}."))
    }

    pub fn unauthenticated(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthenticated", detail)
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }

    pub fn conflict(code: &'static str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, code, detail)
    }

    pub fn invalid(field: impl Into<String>, message: impl Into<String>) -> Self {
        let mut invalid = Invalid::default();
        invalid.add(field, message);
        invalid.into_error()
    }

    pub fn internal(cause: impl Into<anyhow::Error>) -> Self {
        let detail = "Something went wrong on our side. The server's log has the cause.";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", detail).because(cause)
    }

    /// With a cause for the log, which the caller is not shown.
    pub fn because(self, cause: impl Into<anyhow::Error>) -> Self {
        Self { cause: Some(cause.into()), ..self }
    }

    pub(crate) fn database_down() -> Self {
        let detail = "The database is unavailable. Try again shortly.";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
    }

    /// The same refusal, of an object that a request has under `field`.
    pub fn within(self, field: &str) -> Self {
        let inner = |wrong: &FieldError| FieldError {
            field: format!("{field}.{}", wrong.field),
            ..wrong.clone()
        };
        if self.code == "invalid" {
            Invalid(self.fields.iter().map(inner).collect()).into_error()
        } else {
            self
        }
    }

    /// Points at the field that a conflict is about.
    pub fn about(mut self, field: &str, message: impl Into<String>) -> Self {
        self.fields.push(FieldError { field: field.to_owned(), message: message.into() });
        self
    }
}

/// The operator's text: the internal cause where there is one.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{cause:#}"),
            None => f.write_str(&self.detail),
        }
    }
}

impl std::error::Error for Error {}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        // sqlx repeats an error's source in its own text, so the chain would say it twice.
        let cause = match error.as_database_error() {
            Some(refusal) if matches!(refusal.code().as_deref(), Some("42P05" | "26000")) => {
                anyhow::anyhow!(
                    "{}; behind PgBouncer, set database.pooler = true",
                    refusal.message()
                )
            }
            Some(refusal) => anyhow::anyhow!("the database says: {}", refusal.message()),
            None => anyhow::anyhow!("{error}"),
        };
        if !crate::db::is_outage(&error) {
            return Self::internal(cause);
        }
        Self { cause: Some(cause), ..Self::database_down() }
    }
}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self::internal(error)
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl From<askama::Error> for Error {
    fn from(error: askama::Error) -> Self {
        Self::internal(error)
    }
}

/// Collects every wrong field of a request, so that one answer names them all.
#[derive(Default)]
pub struct Invalid(Vec<FieldError>);

impl Invalid {
    pub fn add(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.0.push(FieldError { field: field.into(), message: message.into() });
    }

    /// The checked value, or `None` after noting why there is none.
    pub fn check<T>(&mut self, field: &str, checked: Result<T, String>) -> Option<T> {
        checked.map_err(|message| self.add(field, message)).ok()
    }

    /// Like [`Self::check`], for a field that may be absent.
    pub fn optional<T>(&mut self, field: &str, checked: Option<Result<T, String>>) -> Option<T> {
        checked.and_then(|checked| self.check(field, checked))
    }

    /// Gives `valid`, unless a field was wrong.
    pub fn finish<T>(self, valid: Option<T>) -> Result<T> {
        valid.filter(|_| self.0.is_empty()).ok_or_else(|| self.into_error())
    }

    fn into_error(self) -> Error {
        let lines: Vec<_> = self.0.iter().map(|e| format!("{}: {}", e.field, e.message)).collect();
        let error = Error::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid", lines.join("; "));
        Error { fields: self.0, ..error }
    }
}
