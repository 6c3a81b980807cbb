//! Why a text cannot be a tenant's slug.

use serde::{Deserialize, Serialize};

use crate::i18n::{Locale, Message, Translate};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum SlugProblem {
    #[error("may hold only the letters a to z, digits and hyphens")]
    Characters,
    #[error("must be 1 to 63 characters")]
    Length,
    #[error("must not start or end with a hyphen")]
    HyphenAtEdge,
    #[error("must not have hyphens as its third and fourth characters")]
    LooksLikePunycode,
    #[error("must not look like a tenant id")]
    LooksLikeId,
    #[error("is reserved; choose another")]
    Reserved,
    #[error("is taken by another tenant")]
    Taken,
}

impl Translate for SlugProblem {
    fn translate(&self, locale: Locale) -> String {
        locale.t(match self {
            Self::Characters
            | Self::Length
            | Self::HyphenAtEdge
            | Self::LooksLikePunycode
            | Self::LooksLikeId => Message::WhySlug,
            Self::Reserved => Message::WhyTaken,
            Self::Taken => Message::WhySlugTaken,
        })
    }
}
