//! What can be wrong with a field of a request, as typed values.
//!
//! A [`FieldProblem`] has two renderings. `Display` gives the API's English text, which continues
//! the field's name: "must be at most 64 KiB". [`Translate`](crate::i18n::Translate) gives a whole
//! sentence in an end user's language. Both come from the same arguments, and the translations are
//! exhaustive matches, so a new problem does not compile until it has a message.
//!
//! Imports store the problems of their rows as JSON. The serde names of the variants and of their
//! fields must therefore stay as they are once released.

mod connection;
mod fields;
mod import;
mod limit;
mod problem;
mod slug;
mod url;

pub use self::connection::ConnectionProblem;
pub use self::fields::{FieldError, Invalid, InvalidField};
pub use self::import::{FileProblem, HashProblem, RowProblem};
pub use self::limit::Limit;
pub use self::problem::FieldProblem;
pub use self::slug::SlugProblem;
pub use self::url::UrlProblem;
