//! How a person proved themselves, and what a policy still demands of them.

use chrono::TimeDelta;
use foundation::DateTime;
use foundation::config::Span;
use serde::{Deserialize, Serialize};
use tenants::{AuthPolicy, Mfa};

use super::SignIn;
use crate::passwords::Strength;

/// The time for a second factor after the password, and for changing credentials after both.
const FRESH: TimeDelta = TimeDelta::minutes(15);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Proof {
    pub at: DateTime,
    /// Absent if a passkey stood alone.
    pub password: Option<PasswordProof>,
    pub second_factor: Option<Factor>,
}

/// A hash cannot be held against a policy, so the password is measured while we have it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PasswordProof {
    pub strength: Strength,
    pub set_at: DateTime,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Factor {
    Code,
    Passkey,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    SignIn,
    /// The second factor that the account has.
    SecondFactor,
    Enrolment,
    /// With the key of the message that says why.
    NewPassword(&'static str),
}

impl Proof {
    pub fn by_password(password: &str, set_at: DateTime, at: DateTime) -> Self {
        let password = Some(PasswordProof { strength: Strength::of(password), set_at });
        Self { at, password, second_factor: None }
    }

    pub fn is_fresh(&self, now: DateTime) -> bool {
        now < self.at + FRESH
    }

    /// The `amr` claim (RFC 8176).
    pub fn methods(&self) -> &'static [&'static str] {
        match (self.password, self.second_factor) {
            (_, None) => &["pwd"],
            (_, Some(Factor::Code)) => &["pwd", "otp", "mfa"],
            (Some(_), Some(Factor::Passkey)) => &["pwd", "swk", "mfa"],
            (None, Some(Factor::Passkey)) => &["swk", "mfa"],
        }
    }

    pub fn short_of(&self, policy: AuthPolicy, now: DateTime) -> Option<Demand> {
        let over = |since, limit: Option<Span>| limit.is_some_and(|span| since + span.0 <= now);
        match self.password {
            _ if over(self.at, policy.sign_in_lifetime) => Some(Demand::SignIn),
            Some(password) if !password.strength.meets(policy) => {
                Some(Demand::NewPassword("change-weak"))
            }
            Some(password) if over(password.set_at, policy.password_max_age) => {
                Some(Demand::NewPassword("change-old"))
            }
            _ if policy.mfa == Mfa::Required && self.second_factor.is_none() => {
                Some(Demand::Enrolment)
            }
            _ => None,
        }
    }
}

impl SignIn {
    /// The next thing that stands between this sign-in and whatever has `policy`.
    pub fn demand(&self, policy: AuthPolicy, now: DateTime) -> Option<Demand> {
        let demand = if self.account.has_second_factor() && self.proof.second_factor.is_none() {
            Demand::SecondFactor
        } else if self.account.password_temporary {
            Demand::NewPassword("change-temporary")
        } else {
            self.proof.short_of(policy, now)?
        };
        // Whoever finds a browser signed in must not be able to choose new credentials.
        Some(if self.proof.is_fresh(now) { demand } else { Demand::SignIn })
    }
}
