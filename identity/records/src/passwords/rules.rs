//! Checks a new password against a sign-in policy.

use std::collections::BTreeSet;

use foundation::i18n::{Locale, Message};
use serde::{Deserialize, Serialize};
use tenants::AuthPolicy;
use unicode_normalization::UnicodeNormalization;

const MAX_CHARS: usize = 1024;

/// The length of a password and its number of character classes. With these, a policy can be
/// checked later without keeping the password.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PasswordStrength {
    chars: usize,
    classes: usize,
}

impl PasswordStrength {
    pub fn of(password: &str) -> Self {
        let password = normalize(password);
        // The four classes are lower case, upper case, digits, and everything else (`None`).
        let class = |c: char| {
            [c.is_lowercase(), c.is_uppercase(), c.is_numeric()]
                .iter()
                .position(|is_in_class| *is_in_class)
        };
        let classes = password.chars().map(class).collect::<BTreeSet<_>>().len();
        Self { chars: password.chars().count(), classes }
    }

    pub fn meets(self, policy: AuthPolicy) -> bool {
        self.chars >= policy.password_min_length && self.classes >= policy.password_classes
    }
}

/// The requirements for a new password.
#[derive(Clone, Copy, Default)]
pub struct PasswordRules(pub AuthPolicy);

impl PasswordRules {
    /// Checks a new password. The error is a message for the person, in their language.
    pub fn check(self, password: &str, locale: Locale) -> Result<(), String> {
        let Self(policy) = self;
        let strength = PasswordStrength::of(password);
        if strength.chars < policy.password_min_length {
            return Err(locale.t(Message::password_too_short(policy.password_min_length)));
        }
        if strength.chars > MAX_CHARS {
            return Err(locale.t(Message::password_too_long(MAX_CHARS)));
        }
        if !strength.meets(policy) {
            return Err(locale.t(Message::password_classes(policy.password_classes)));
        }
        Ok(())
    }

    /// Describes the requirements, to show beside a password field.
    pub fn hint(self, locale: &Locale) -> String {
        let Self(AuthPolicy { password_min_length, password_classes, .. }) = self;
        let length = locale.t(Message::password_hint(password_min_length));
        match password_classes {
            1 => length,
            count => format!("{length} {}", locale.t(Message::password_classes(count))),
        }
    }
}

/// Converts a password to Unicode NFC, because keyboards encode accented letters in different ways.
pub(crate) fn normalize(password: &str) -> String {
    password.nfc().collect()
}
