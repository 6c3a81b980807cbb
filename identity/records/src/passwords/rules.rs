//! What a password must be like.

use std::collections::BTreeSet;

use foundation::i18n::Locale;
use foundation::i18n::Message;
use serde::{Deserialize, Serialize};
use tenants::AuthPolicy;
use unicode_normalization::UnicodeNormalization;

const MAX_CHARS: usize = 1024;

/// What a policy can ask about a password.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PasswordStrength {
    chars: usize,
    classes: usize,
}

impl PasswordStrength {
    pub fn of(password: &str) -> Self {
        let password = normalise(password);
        let class = |c: char| {
            [c.is_lowercase(), c.is_uppercase(), c.is_numeric()].iter().position(|is| *is)
        };
        let classes = password.chars().map(class).collect::<BTreeSet<_>>().len();
        Self { chars: password.chars().count(), classes }
    }

    pub fn meets(self, policy: AuthPolicy) -> bool {
        self.chars >= policy.password_min_length && self.classes >= policy.password_classes
    }
}

/// What a new password must meet.
#[derive(Clone, Copy, Default)]
pub struct PasswordRules(pub AuthPolicy);

impl PasswordRules {
    pub fn check(self, password: &str, locale: Locale) -> Result<(), String> {
        let (Self(policy), strength) = (self, PasswordStrength::of(password));
        match strength.chars {
            n if n < policy.password_min_length => {
                Err(locale.t(Message::password_too_short(policy.password_min_length)))
            }
            n if n > MAX_CHARS => Err(locale.t(Message::password_too_long(MAX_CHARS))),
            _ if !strength.meets(policy) => {
                Err(locale.t(Message::password_classes(policy.password_classes)))
            }
            _ => Ok(()),
        }
    }

    pub fn hint(self, locale: &Locale) -> String {
        let Self(AuthPolicy { password_min_length, password_classes, .. }) = self;
        let length = locale.t(Message::password_hint(password_min_length));
        match password_classes {
            1 => length,
            count => format!("{length} {}", locale.t(Message::password_classes(count))),
        }
    }
}

/// Keyboards differ in how they compose an accented letter.
pub(crate) fn normalise(password: &str) -> String {
    password.nfc().collect()
}
