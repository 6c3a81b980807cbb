//! Puts an operation's refusal to the reader: as it is in the console, and elsewhere from the
//! catalogue, since the API's own words are in English and for developers.

use super::Sheet;

/// How a field's problem starts, and its message. `$n` is the first number in it.
const REASONS: &[(&str, &str)] = &[
    ("must not be empty", "why-empty"),
    ("is required", "why-empty"),
    ("must be at most", "why-too-long"),
    ("a name must be at most", "why-too-long"),
    ("must take at most", "why-too-long"),
    ("must not contain line breaks", "why-control"),
    ("must be a whole number", "why-number"),
    ("must be a duration", "why-duration"),
    ("must be a domain name", "why-domain"),
    ("must not be looser", "why-looser"),
    ("must be given again", "why-secret-again"),
    ("must be lines of", "why-pairs"),
    ("is already a user", "refused-user-exists"),
    ("is taken", "why-taken"),
    ("is reserved", "why-taken"),
    ("needs a connection", "why-untested"),
    ("needs an admin", "why-no-local-admin"),
    ("or else metadata_xml", "why-metadata"),
];

impl Sheet {
    pub fn field_error(&self, field: &str, label: &str) -> Option<String> {
        let error = self.refusal.as_ref().filter(|_| self.is_retyping())?;
        let why = &error.fields.iter().find(|wrong| wrong.field == field)?.message;
        Some(if self.is_console { format!("{label} {why}.") } else { self.reason(field, why) })
    }

    /// Why a value of `field` is refused, in the reader's language.
    pub fn reason(&self, field: &str, why: &str) -> String {
        let number = why.split(' ').find(|word| word.parse::<u64>().is_ok()).unwrap_or_default();
        match (REASONS.iter().find(|(start, _)| why.starts_with(start)), field) {
            (_, "email") if !why.starts_with("is ") => self.t("email-invalid"),
            (Some((_, key)), _) => self.with(key, "n", number),
            (None, "slug") => self.t("why-slug"),
            (None, _) => self.with("why-other", "detail", why),
        }
    }

    /// What stands above the page. `is_marked` says that a field shows the cause.
    pub fn refusal_text(&self, is_marked: bool) -> Option<String> {
        let error = self.refusal.as_ref()?;
        let key = format!("refused-{}", error.code.replace('_', "-"));
        Some(match self.browser.locale.has(&key) {
            _ if is_marked => self.t("refused-marked"),
            _ if self.is_console => error.detail.clone(),
            true => self.t(key),
            false => self.with("why-other", "detail", &error.detail),
        })
    }
}
