//! What `tenantry doctor` finds about one part of an installation.

use std::fmt::Display;

use serde::Serialize;

use crate::text_enum;

text_enum! {
    Health {
        Good = "ok",
        Doubtful = "warning",
        Bad = "failed",
    }
}

#[derive(Serialize)]
pub struct Diagnosis {
    pub subject: String,
    pub status: Health,
    pub detail: String,
    /// How to mend it.
    pub advice: Option<String>,
}

impl Diagnosis {
    pub fn good(subject: impl Into<String>, detail: impl Display) -> Self {
        Self {
            subject: subject.into(),
            status: Health::Good,
            detail: detail.to_string(),
            advice: None,
        }
    }

    pub fn doubtful(subject: impl Into<String>, detail: impl Display, advice: &str) -> Self {
        Self { status: Health::Doubtful, ..Self::bad(subject, detail, advice) }
    }

    pub fn bad(subject: impl Into<String>, detail: impl Display, advice: &str) -> Self {
        Self { status: Health::Bad, advice: Some(advice.to_owned()), ..Self::good(subject, detail) }
    }
}
