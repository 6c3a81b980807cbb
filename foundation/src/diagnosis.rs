//! The result of one check of `tenantry doctor`.

use std::fmt::Display;

use serde::Serialize;

use crate::text_enum;

text_enum! {
    Health {
        Ok = "ok",
        Warning = "warning",
        Failed = "failed",
    }
}

#[derive(Serialize)]
pub struct Diagnosis {
    /// What was checked, such as the database or the mail server.
    pub subject: String,
    pub status: Health,
    /// What the check found.
    pub detail: String,
    /// How to fix the problem, if there is one.
    pub advice: Option<String>,
}

impl Diagnosis {
    pub fn ok(subject: impl Into<String>, detail: impl Display) -> Self {
        Self::new(Health::Ok, subject.into(), detail.to_string(), None)
    }

    pub fn warning(subject: impl Into<String>, detail: impl Display, advice: &str) -> Self {
        Self::new(Health::Warning, subject.into(), detail.to_string(), Some(advice))
    }

    pub fn failed(subject: impl Into<String>, detail: impl Display, advice: &str) -> Self {
        Self::new(Health::Failed, subject.into(), detail.to_string(), Some(advice))
    }

    fn new(status: Health, subject: String, detail: String, advice: Option<&str>) -> Self {
        Self { subject, status, detail, advice: advice.map(str::to_owned) }
    }
}
