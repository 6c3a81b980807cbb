//! The errors that a person sees when a link or a form is no longer valid.

use foundation::Error;
use foundation::ErrorCode;
use foundation::i18n::Locale;
use foundation::i18n::Message;

pub fn link_gone(locale: Locale) -> Error {
    Error::with_code(ErrorCode::LinkGone, locale.t(Message::LinkGone))
}

pub fn expired(locale: Locale) -> Error {
    Error::with_code(ErrorCode::Expired, locale.t(Message::ErrorRequestExpired))
}
