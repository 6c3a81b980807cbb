//! The problems that a field can have, with their English text and their translations.

use serde::{Deserialize, Serialize};

use super::{
    ConnectionProblem, FileProblem, HashProblem, Limit, RowProblem, SlugProblem, UrlProblem,
};
use crate::i18n::{Locale, Message, Translate};

/// The most bytes of English text that a stored problem keeps.
const MAX_STORED_BYTES: usize = 500;

/// What is wrong with the value of a field.
///
/// Imports store problems as JSON. When you rename a variant, here or in a nested enum, keep its
/// stored name with `#[serde(rename)]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FieldProblem {
    // Presence and size.
    #[error("is required")]
    Required,
    #[error("must not be empty")]
    Empty,
    #[error("must not be or hold an empty text")]
    HoldsEmptyText,
    #[error("must be given only once")]
    GivenTwice,
    #[error("must be at most {0}")]
    OverLimit(Limit),
    #[error("must be from {min} to {max}")]
    OutOfRange { min: i64, max: i64 },
    /// `min` is written as a duration is typed, such as `5m`.
    #[error("must be at least {min}")]
    DurationTooShort { min: String },

    // Format.
    #[error("must not contain line breaks or control characters")]
    ControlCharacters,
    #[error("must not contain a NUL character")]
    NulCharacter,
    /// Made by [`Self::not_one_of`].
    #[error("must be one of: {allowed}")]
    NotOneOf { allowed: String },
    #[error("must be a whole number")]
    NotWholeNumber,
    #[error("must be a duration such as 30s, 15m or 7d")]
    NotDuration,
    #[error("must be a day such as 2026-12-31")]
    NotDay,
    #[error("must be an e-mail address such as name@example.com")]
    NotEmail,
    #[error("must be a domain name such as example.com, of at most 240 characters")]
    NotDomain,
    #[error("must be lines of the form a = b")]
    NotKeyValueLines,
    /// For the short names that appear in config keys and URLs, such as a connection's.
    #[error("a name is 1 to 64 letters, digits, - and _, starting with a letter or digit")]
    NotIdentifier,
    /// One name in a list has a problem. Made by [`Self::in_name`].
    #[error("a name {0}")]
    InName(Box<Self>),

    // Conflicts with what exists or is on offer.
    #[error("is taken")]
    Taken,
    #[error("is already a user of this tenant")]
    AlreadyUser,
    #[error("is not on offer")]
    TierNotOffered,
    /// `offered` lists the audiences, with commas between them.
    #[error("must be one of the operator's tenant_clients.audiences: [{offered}]")]
    AudienceNotOffered { offered: String },

    // A user's groups and attributes.
    #[error("must take at most {max_bytes} bytes of a token")]
    GroupsTooLarge { max_bytes: usize },
    #[error("is not the key of any claim in the config")]
    UnknownAttribute,
    #[error("must be of type {kind}, in at most {max_bytes} bytes")]
    WrongAttributeType { kind: String, max_bytes: usize },

    // A tenant's sign-in policy.
    #[error("must not be looser than the tier's {tier_value}")]
    LooserThanTier { tier_value: String },
    #[error("needs a connection through which a sign-in or a test has succeeded")]
    SsoNotTested,
    #[error(
        "needs an admin with a password, as the way back in; invite one, at an address that is no \
         user's yet"
    )]
    NoAdminWithPassword,

    #[error(transparent)]
    Slug(#[from] SlugProblem),
    #[error(transparent)]
    Url(#[from] UrlProblem),
    #[error(transparent)]
    Connection(#[from] ConnectionProblem),
    #[error(transparent)]
    File(#[from] FileProblem),
    #[error(transparent)]
    Row(#[from] RowProblem),
    #[error(transparent)]
    Hash(#[from] HashProblem),

    /// English text that is not translated. Use it only for a problem that no end user can cause
    /// in the sign-in, sign-up or portal pages.
    #[error("{0}")]
    Other(String),
}

impl FieldProblem {
    /// See [`Self::Other`].
    pub fn other(text: impl Into<String>) -> Self {
        Self::Other(text.into())
    }

    pub fn not_one_of(allowed: &[&str]) -> Self {
        Self::NotOneOf { allowed: allowed.join(", ") }
    }

    /// Says that this is the problem of one name in a list.
    pub fn in_name(self) -> Self {
        Self::InName(Box::new(self))
    }

    /// Returns the English text, cut to a length that is safe to store.
    pub fn stored_text(&self) -> String {
        crate::text::clip(&self.to_string(), MAX_STORED_BYTES)
    }

    /// Returns the problem as JSON, to store beside its text so that it can be translated later.
    /// Returns `None` if the problem has no translation, or is too long to store whole.
    pub fn stored_json(&self) -> Option<String> {
        if matches!(self, Self::Other(_)) || self.to_string().len() > MAX_STORED_BYTES {
            return None;
        }
        serde_json::to_string(self).ok()
    }

    /// Reads a stored problem. Without JSON that this version knows, only the English text is left.
    pub fn from_stored(text: &str, json: Option<&str>) -> Self {
        json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_else(|| Self::other(text))
    }
}

impl Translate for FieldProblem {
    fn translate(&self, locale: Locale) -> String {
        match self {
            Self::Required | Self::Empty => locale.t(Message::WhyEmpty),
            Self::HoldsEmptyText => locale.t(Message::WhyEmptyItem),
            Self::GivenTwice => locale.t(Message::WhyGivenTwice),
            Self::OverLimit(limit) => locale.t(Message::why_too_long(locale.t(limit))),
            Self::OutOfRange { min, max } => locale.t(Message::why_range(min, max)),
            Self::DurationTooShort { min } => locale.t(Message::why_too_short(min)),

            Self::ControlCharacters | Self::NulCharacter => locale.t(Message::WhyControl),
            Self::NotOneOf { allowed } => locale.t(Message::why_one_of(allowed)),
            Self::NotWholeNumber => locale.t(Message::WhyNumber),
            Self::NotDuration => locale.t(Message::WhyDuration),
            Self::NotDay => locale.t(Message::WhyDay),
            Self::NotEmail => locale.t(Message::EmailInvalid),
            Self::NotDomain => locale.t(Message::WhyDomain),
            Self::NotKeyValueLines => locale.t(Message::WhyPairs),
            Self::NotIdentifier => locale.t(Message::WhyShortName),
            Self::InName(problem) => problem.translate(locale),

            Self::Taken => locale.t(Message::WhyTaken),
            Self::AlreadyUser => locale.t(Message::RefusedUserExists),
            Self::TierNotOffered => locale.t(Message::SignupPlanGone),
            Self::AudienceNotOffered { .. } => locale.t(Message::WhyNotOffered),

            Self::GroupsTooLarge { max_bytes } => {
                locale.t(Message::why_too_long(locale.t(Limit::Bytes(*max_bytes))))
            }
            Self::UnknownAttribute => locale.t(Message::WhyUnknownAttribute),
            Self::WrongAttributeType { kind, max_bytes } => {
                locale.t(Message::why_attribute_type(kind, locale.t(Limit::Bytes(*max_bytes))))
            }

            Self::LooserThanTier { .. } => locale.t(Message::WhyLooser),
            Self::SsoNotTested => locale.t(Message::WhyUntested),
            Self::NoAdminWithPassword => locale.t(Message::WhyNoLocalAdmin),

            Self::Slug(problem) => locale.t(problem),
            Self::Url(problem) => locale.t(problem),
            Self::Connection(problem) => locale.t(problem),
            Self::File(problem) => locale.t(problem),
            Self::Row(problem) => locale.t(problem),
            Self::Hash(problem) => locale.t(problem),

            Self::Other(text) => locale.t(Message::why_other(text)),
        }
    }
}

/// Config checks and the command line share validators with the API, and report plain text.
impl From<FieldProblem> for String {
    fn from(problem: FieldProblem) -> Self {
        problem.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_keeps_its_unit_in_every_language() {
        let limits = [
            (Limit::Kibibytes(64), "64 KiB", "64 KiB"),
            (Limit::Characters(200), "200 characters", "200 caracteres"),
            (Limit::Bytes(254), "254 bytes", "254 bytes"),
            (Limit::Groups(100), "100 groups", "100 grupos"),
            (Limit::Days(3650), "3650d", "3650d"),
        ];
        for (limit, english, spanish) in limits {
            let problem = FieldProblem::OverLimit(limit);
            assert_eq!(problem.to_string(), format!("must be at most {english}"));
            assert_eq!(
                Locale::English.t(&problem),
                format!("This is over the limit of {english}.")
            );
            assert_eq!(Locale::Spanish.t(&problem), format!("Supera el límite de {spanish}."));
        }
    }

    #[test]
    fn a_stored_problem_reads_back() {
        let problems = [
            FieldProblem::NotEmail,
            FieldProblem::OverLimit(Limit::Characters(100)).in_name(),
            RowProblem::SameAsRow { row: 7 }.into(),
            FieldProblem::other("is that of a deleted tenant"),
        ];
        for problem in problems {
            let text = problem.stored_text();
            assert_eq!(text, problem.to_string());
            assert_eq!(FieldProblem::from_stored(&text, problem.stored_json().as_deref()), problem);
        }
    }

    #[test]
    fn a_problem_stored_as_english_text_is_shown_as_it_is() {
        let problem = FieldProblem::from_stored("is the same as in row 2", None);
        assert_eq!(problem.to_string(), "is the same as in row 2");
        assert_eq!(Locale::Spanish.t(problem), "No se ha aceptado: is the same as in row 2");
    }
}
