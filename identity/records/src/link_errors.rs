//! The errors that a person sees when a link or a form is no longer valid.

use foundation::i18n::{Locale, Message};
use foundation::{Error, ErrorCode};

/// The error for a one-time link that is unknown, used or expired.
pub fn link_gone(locale: Locale) -> Error {
    Error::with_code(ErrorCode::LinkGone, locale.t(Message::LinkGone))
}

/// The error for a step of a sign-in or another flow that was started too long ago.
pub fn expired(locale: Locale) -> Error {
    Error::with_code(ErrorCode::Expired, locale.t(Message::ErrorRequestExpired))
}
