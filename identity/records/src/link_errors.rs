//! The errors that a person sees when a link or a form is no longer valid.

use axum::http::StatusCode;
use foundation::Error;
use foundation::i18n::Locale;

pub fn link_gone(locale: Locale) -> Error {
    Error::new(StatusCode::GONE, "link_gone", locale.t("link-gone"))
}

pub fn expired(locale: Locale) -> Error {
    Error::new(StatusCode::BAD_REQUEST, "expired", locale.t("error-request-expired"))
}
