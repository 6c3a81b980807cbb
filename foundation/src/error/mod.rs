//! The error type of every operation. It keeps the caller's text apart from the operator's.

mod code;

use std::fmt;

use axum::http::StatusCode;

pub use code::ErrorCode;

use crate::i18n::{Locale, Message, Translate};
use crate::validation::{FieldProblem, InvalidField};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// PostgreSQL's codes for a duplicate and for an unknown prepared statement. Both are symptoms of
/// a connection pooler that shares one server connection between clients.
const POOLER_SQL_STATES: [&str; 2] = ["42P05", "26000"];

#[derive(Debug)]
pub struct Error {
    error_code: ErrorCode,
    /// The status of the error's code.
    pub status: StatusCode,
    /// An explanation that is safe to show to the caller.
    pub detail: String,
    pub invalid_fields: Vec<InvalidField>,
    /// The underlying error. Only logs and system admins may see it.
    cause: Option<anyhow::Error>,
}

impl Error {
    pub fn with_code(code: ErrorCode, detail: impl Into<String>) -> Self {
        Self {
            error_code: code,
            status: code.status(),
            detail: detail.into(),
            invalid_fields: Vec::new(),
            cause: None,
        }
    }

    /// `kind` names what was looked for, such as "tenant".
    pub fn not_found(kind: &str) -> Self {
        Self::with_code(ErrorCode::NotFound, format!("There is no such {kind}."))
    }

    pub fn unauthenticated(detail: impl Into<String>) -> Self {
        Self::with_code(ErrorCode::Unauthenticated, detail)
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::with_code(ErrorCode::Forbidden, detail)
    }

    /// Rejects a request because of one field. [`crate::Invalid`] collects several.
    pub fn invalid(field: impl Into<String>, problem: impl Into<FieldProblem>) -> Self {
        Self::from_invalid_fields(vec![InvalidField::new(field, problem)])
    }

    pub(crate) fn from_invalid_fields(invalid_fields: Vec<InvalidField>) -> Self {
        let lines: Vec<_> = invalid_fields.iter().map(ToString::to_string).collect();
        Self { invalid_fields, ..Self::with_code(ErrorCode::Invalid, lines.join("; ")) }
    }

    pub fn internal(cause: impl Into<anyhow::Error>) -> Self {
        let detail = "Something went wrong on our side. The server's log has the cause.";
        Self::with_code(ErrorCode::Internal, detail).because(cause)
    }

    pub(crate) fn database_down() -> Self {
        Self::with_code(ErrorCode::Unavailable, "The database is unavailable. Try again shortly.")
    }

    pub fn code(&self) -> ErrorCode {
        self.error_code
    }

    /// Adds a cause for the log. The caller does not see it.
    pub fn because(self, cause: impl Into<anyhow::Error>) -> Self {
        Self { cause: Some(cause.into()), ..self }
    }

    /// Puts `parent.` before each field's path, for an object that is nested in the request.
    pub fn within(mut self, parent: &str) -> Self {
        if self.code() != ErrorCode::Invalid {
            return self;
        }
        for invalid in &mut self.invalid_fields {
            invalid.field = format!("{parent}.{}", invalid.field);
        }
        Self::from_invalid_fields(self.invalid_fields)
    }

    /// Names the field that caused a conflict, so that a form can mark it.
    pub fn about(mut self, field: &str, problem: impl Into<FieldProblem>) -> Self {
        let invalid = InvalidField::new(field, problem);
        self.invalid_fields.push(invalid);
        self
    }
}

/// The text for an end user. The API's own `detail` is in English and is written for developers.
impl Translate for Error {
    fn translate(&self, locale: Locale) -> String {
        if let Some(message) = self.code().message() {
            locale.t(message)
        } else if self.code() == ErrorCode::Invalid {
            locale.t(self.invalid_fields.as_slice())
        } else {
            locale.t(Message::why_other(&self.detail))
        }
    }
}

/// The text for an operator, which is the underlying cause if there is one.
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
        let cause = describe_sqlx_error(&error);
        if crate::db::is_outage(&error) {
            Self::database_down().because(cause)
        } else {
            Self::internal(cause)
        }
    }
}

/// Keeps only the error's text. sqlx includes the source of an error in that text, so printing
/// the chain of sources would repeat it.
fn describe_sqlx_error(error: &sqlx::Error) -> anyhow::Error {
    let Some(database_error) = error.as_database_error() else {
        return anyhow::anyhow!("{error}");
    };
    let message = database_error.message();
    if database_error.code().is_some_and(|state| POOLER_SQL_STATES.contains(&state.as_ref())) {
        anyhow::anyhow!("{message}; behind PgBouncer, set database.pooler = true")
    } else {
        anyhow::anyhow!("the database says: {message}")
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
