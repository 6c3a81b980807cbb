//! How and when a person authenticated, and what a sign-in policy still requires of them.

use chrono::TimeDelta;
use foundation::config::Span;
use foundation::i18n::Message;
use foundation::{DateTime, TenantId};
use identity_records::passwords::rules::PasswordStrength;
use serde::{Deserialize, Serialize};
use tenants::{AuthPolicy, Mfa};
use uuid::Uuid;

/// How long an authentication counts as recent. Only within this time may the person enter a second
/// factor, change their second factors, or complete a required password change.
const RECENT_FOR: TimeDelta = TimeDelta::minutes(15);

/// How and when a person authenticated. It is stored as JSON with each session and grant, so the
/// field names must not change.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct AuthContext {
    /// When the person authenticated.
    pub at: DateTime,
    /// `None` if the person signed in with only a passkey, or through single sign-on (SSO).
    pub password: Option<PasswordFacts>,
    pub second_factor: Option<Factor>,
    /// Set if the person signed in through an external identity provider.
    #[serde(rename = "upstream")]
    pub sso: Option<SsoContext>,
}

/// The SSO connection that a person signed in through.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SsoContext {
    pub connection: Uuid,
    /// The tenant that the sign-in is for. It gives no access to any other tenant.
    pub tenant: Option<TenantId>,
    /// Whether the identity provider's sign-in counts as multi-factor authentication.
    pub mfa: bool,
    /// Whether the provider is a user directory, such as LDAP, in which Tenantry looks the user up
    /// again at each token refresh.
    pub is_directory: bool,
}

/// What a policy needs to know about a password. A hash cannot be checked against a policy, so the
/// strength is measured at sign-in, while the plain password is available.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PasswordFacts {
    pub strength: PasswordStrength,
    pub set_at: DateTime,
}

/// A kind of second factor.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Factor {
    /// A one-time code.
    Code,
    Passkey,
}

/// What a person must do before their session gives access.
#[derive(Clone, Copy, PartialEq)]
pub enum RequiredAction {
    /// Sign in again from the start.
    SignIn,
    /// Sign in through one of the tenant's SSO connections.
    SignInWithSso,
    /// Present a second factor that the account already has.
    SecondFactor,
    /// Set up a second factor.
    Enrolment,
    /// Choose a new password. The message tells the person why.
    NewPassword(Message),
}

impl AuthContext {
    /// Describes a sign-in at `at` with a password that was chosen at `set_at`.
    pub fn by_password(password: &str, set_at: DateTime, at: DateTime) -> Self {
        let password = Some(PasswordFacts { strength: PasswordStrength::of(password), set_at });
        Self { password, ..Self::without_methods(at) }
    }

    /// Returns a context with no method yet, for the caller to fill in.
    pub fn without_methods(at: DateTime) -> Self {
        Self { at, password: None, second_factor: None, sso: None }
    }

    pub fn connection(&self) -> Option<Uuid> {
        self.sso.map(|upstream| upstream.connection)
    }

    pub fn has_second_factor(&self) -> bool {
        self.second_factor.is_some() || self.sso.is_some_and(|upstream| upstream.mfa)
    }

    /// Returns the only tenant that an SSO sign-in is valid for.
    pub fn tenant(&self) -> Option<TenantId> {
        self.sso?.tenant
    }

    pub fn is_valid_for(&self, tenant: TenantId) -> bool {
        self.sso.is_none() || self.tenant() == Some(tenant)
    }

    /// Whether the person authenticated recently enough to change their second factors.
    pub fn is_recent(&self, now: DateTime) -> bool {
        now < self.at + RECENT_FOR
    }

    /// Returns the `amr` claim: the values of RFC 8176, and `fed` for SSO.
    pub fn methods(&self) -> &'static [&'static str] {
        if self.sso.is_some() {
            return if self.has_second_factor() { &["fed", "mfa"] } else { &["fed"] };
        }
        match (self.password, self.second_factor) {
            (_, None) => &["pwd"],
            (_, Some(Factor::Code)) => &["pwd", "otp", "mfa"],
            (Some(_), Some(Factor::Passkey)) => &["pwd", "swk", "mfa"],
            (None, Some(Factor::Passkey)) => &["swk", "mfa"],
        }
    }

    /// Returns the action for the first rule of `policy` that this authentication does not meet.
    pub fn unmet_requirement(&self, policy: AuthPolicy, now: DateTime) -> Option<RequiredAction> {
        let has_expired =
            |since, lifetime: Option<Span>| lifetime.is_some_and(|span| since + span.0 <= now);
        if has_expired(self.at, policy.sign_in_lifetime) {
            return Some(RequiredAction::SignIn);
        }

        let used_sso = self.sso.is_some();
        if used_sso && !policy.sso {
            return Some(RequiredAction::SignIn);
        }
        if !used_sso && policy.sso_enforced {
            return Some(RequiredAction::SignInWithSso);
        }

        if let Some(password) = self.password {
            if !password.strength.meets(policy) {
                return Some(RequiredAction::NewPassword(Message::ChangeWeak));
            }
            if has_expired(password.set_at, policy.password_max_age) {
                return Some(RequiredAction::NewPassword(Message::ChangeOld));
            }
        }

        if policy.mfa == Mfa::Required && !self.has_second_factor() {
            return Some(RequiredAction::Enrolment);
        }
        None
    }
}
