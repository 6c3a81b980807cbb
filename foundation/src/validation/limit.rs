//! A size limit together with its unit.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::i18n::{Locale, Message, Translate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Limit {
    Characters(usize),
    Bytes(usize),
    Kibibytes(usize),
    Items(usize),
    Groups(usize),
    Rows(usize),
    Columns(usize),
    /// Written as a duration is typed, such as `90d`.
    Days(i64),
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Characters(count) => write!(f, "{count} characters"),
            Self::Bytes(count) => write!(f, "{count} bytes"),
            Self::Kibibytes(count) => write!(f, "{count} KiB"),
            Self::Items(count) => write!(f, "{count} items"),
            Self::Groups(count) => write!(f, "{count} groups"),
            Self::Rows(count) => write!(f, "{count} rows"),
            Self::Columns(count) => write!(f, "{count} columns"),
            Self::Days(count) => write!(f, "{count}d"),
        }
    }
}

impl Translate for Limit {
    fn translate(&self, locale: Locale) -> String {
        match self {
            Self::Characters(count) => locale.t(Message::unit_characters(count)),
            Self::Bytes(count) => locale.t(Message::unit_bytes(count)),
            Self::Items(count) => locale.t(Message::unit_items(count)),
            Self::Groups(count) => locale.t(Message::unit_groups(count)),
            Self::Rows(count) => locale.t(Message::unit_rows(count)),
            Self::Columns(count) => locale.t(Message::unit_columns(count)),
            // These units are symbols, which are the same in every language.
            Self::Kibibytes(_) | Self::Days(_) => self.to_string(),
        }
    }
}
