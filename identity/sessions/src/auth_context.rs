//! How a person proved themselves, and what a policy still demands of them.

use chrono::TimeDelta;
use foundation::config::Span;
use foundation::i18n::Message;
use foundation::{DateTime, TenantId};
use identity_records::passwords::rules::PasswordStrength;
use serde::{Deserialize, Serialize};
use tenants::{AuthPolicy, Mfa};
use uuid::Uuid;

/// The time for a second factor after the password, and for changing credentials after both.
const FRESH: TimeDelta = TimeDelta::minutes(15);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct AuthContext {
    pub at: DateTime,
    /// Absent if a passkey stood alone, or a provider vouched.
    pub password: Option<PasswordFacts>,
    pub second_factor: Option<Factor>,
    pub upstream: Option<SsoContext>,
}

/// The word of a connection, which counts for its own tenant alone.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SsoContext {
    pub connection: Uuid,
    pub tenant: Option<TenantId>,
    pub mfa: bool,
    /// Whether it is asked again at each refresh.
    pub is_directory: bool,
}

/// A hash cannot be held against a policy, so the password is measured while we have it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PasswordFacts {
    pub strength: PasswordStrength,
    pub set_at: DateTime,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Factor {
    Code,
    Passkey,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RequiredAction {
    SignIn,
    /// A sign-in through one of the tenant's connections.
    SignInWithSso,
    /// The second factor that the account has.
    SecondFactor,
    Enrolment,
    /// With the key of the message that says why.
    NewPassword(Message),
}

impl AuthContext {
    pub fn by_password(password: &str, set_at: DateTime, at: DateTime) -> Self {
        let password = Some(PasswordFacts { strength: PasswordStrength::of(password), set_at });
        Self { password, ..Self::none(at) }
    }

    pub fn none(at: DateTime) -> Self {
        Self { at, password: None, second_factor: None, upstream: None }
    }

    pub fn connection(&self) -> Option<Uuid> {
        self.upstream.map(|upstream| upstream.connection)
    }

    pub fn has_second_factor(&self) -> bool {
        self.second_factor.is_some() || self.upstream.is_some_and(|upstream| upstream.mfa)
    }

    /// The one tenant that it is good for, if a connection gave it.
    pub fn tenant(&self) -> Option<TenantId> {
        self.upstream?.tenant
    }

    pub fn is_valid_for(&self, tenant: TenantId) -> bool {
        self.upstream.is_none() || self.tenant() == Some(tenant)
    }

    pub fn is_recent(&self, now: DateTime) -> bool {
        now < self.at + FRESH
    }

    /// The `amr` claim (RFC 8176, and `fed` for a connection).
    pub fn methods(&self) -> &'static [&'static str] {
        match (self.password, self.second_factor) {
            _ if self.upstream.is_some() && self.has_second_factor() => &["fed", "mfa"],
            _ if self.upstream.is_some() => &["fed"],
            (_, None) => &["pwd"],
            (_, Some(Factor::Code)) => &["pwd", "otp", "mfa"],
            (Some(_), Some(Factor::Passkey)) => &["pwd", "swk", "mfa"],
            (None, Some(Factor::Passkey)) => &["swk", "mfa"],
        }
    }

    pub fn unmet_requirement(&self, policy: AuthPolicy, now: DateTime) -> Option<RequiredAction> {
        let over = |since, limit: Option<Span>| limit.is_some_and(|span| since + span.0 <= now);
        match self.password {
            _ if over(self.at, policy.sign_in_lifetime) => Some(RequiredAction::SignIn),
            _ if self.upstream.is_some() && !policy.sso => Some(RequiredAction::SignIn),
            _ if self.upstream.is_none() && policy.sso_enforced => {
                Some(RequiredAction::SignInWithSso)
            }
            Some(password) if !password.strength.meets(policy) => {
                Some(RequiredAction::NewPassword(Message::ChangeWeak))
            }
            Some(password) if over(password.set_at, policy.password_max_age) => {
                Some(RequiredAction::NewPassword(Message::ChangeOld))
            }
            _ if policy.mfa == Mfa::Required && !self.has_second_factor() => {
                Some(RequiredAction::Enrolment)
            }
            _ => None,
        }
    }
}
