//! The sign-in policy: rules for passwords, second factors, sessions and single sign-on.

use chrono::TimeDelta;
use foundation::config::Span;
use foundation::{FieldProblem, text_enum};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

text_enum! {
    /// Whether users may or must have a second factor, in order from loosest to strictest.
    Mfa {
        Off = "off",
        Optional = "optional",
        Required = "required",
    }
}

/// The rules for signing in.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AuthPolicy {
    /// Whether users may or must set up a second factor. A user who already has one is always asked
    /// for it
    pub mfa: Mfa,
    /// The minimum length of a password, from 8 to 128
    pub password_min_length: usize,
    /// How many kinds of character a password must contain, from 1 to 4. The kinds are lower case,
    /// upper case, digits and others
    pub password_classes: usize,
    /// How long a password lasts before the user must change it. At least `1d`
    #[schema(value_type = Option<String>)]
    pub password_max_age: Option<Span>,
    /// How long after signing in a user can still get or refresh tokens. At least `5m`
    #[schema(value_type = Option<String>)]
    pub sign_in_lifetime: Option<Span>,
    /// Whether the tier includes single sign-on
    pub sso: bool,
    /// Whether users must sign in with SSO. Only a tenant can turn this on; a tier cannot.
    #[serde(skip)]
    pub sso_enforced: bool,
}

impl Default for AuthPolicy {
    fn default() -> Self {
        Self {
            mfa: Mfa::Optional,
            password_min_length: 8,
            password_classes: 1,
            password_max_age: None,
            sign_in_lifetime: None,
            sso: false,
            sso_enforced: false,
        }
    }
}

impl AuthPolicy {
    /// Takes the stricter value of each rule. Only `self` decides whether SSO is available, and
    /// `other` can enforce SSO only if it is.
    pub fn tightened_by(self, other: Self) -> Self {
        Self {
            mfa: self.mfa.max(other.mfa),
            password_min_length: self.password_min_length.max(other.password_min_length),
            password_classes: self.password_classes.max(other.password_classes),
            password_max_age: shorter(self.password_max_age, other.password_max_age),
            sign_in_lifetime: shorter(self.sign_in_lifetime, other.sign_in_lifetime),
            sso: self.sso,
            sso_enforced: self.sso && other.sso_enforced,
        }
    }

    /// Lists the keys whose values are out of range, each with the reason.
    pub fn problems(&self) -> impl Iterator<Item = (&'static str, FieldProblem)> {
        let too_short = |min: &str| FieldProblem::DurationTooShort { min: min.to_owned() };
        let mut problems = Vec::new();
        if !(8..=128).contains(&self.password_min_length) {
            problems.push(("password_min_length", FieldProblem::OutOfRange { min: 8, max: 128 }));
        }
        if !(1..=4).contains(&self.password_classes) {
            problems.push(("password_classes", FieldProblem::OutOfRange { min: 1, max: 4 }));
        }
        if self.password_max_age.is_some_and(|age| age.0 < TimeDelta::days(1)) {
            problems.push(("password_max_age", too_short("1d")));
        }
        if self.sign_in_lifetime.is_some_and(|lifetime| lifetime.0 < TimeDelta::minutes(5)) {
            problems.push(("sign_in_lifetime", too_short("5m")));
        }
        problems.into_iter()
    }
}

/// The shorter of two time limits, where `None` means no limit.
fn shorter(first: Option<Span>, second: Option<Span>) -> Option<Span> {
    first.into_iter().chain(second).min_by_key(|span| span.0)
}
