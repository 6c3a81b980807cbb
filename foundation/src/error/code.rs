//! Every error code of the API, with its HTTP status and its message for end users.

use std::fmt;

use axum::http::StatusCode;

use crate::i18n::Message;

/// Declares `ErrorCode` from rows of the form `Variant = "code in the API", HTTP_STATUS;`.
macro_rules! error_codes {
    ($($variant:ident = $text:literal, $status:ident;)+) => {
        /// The cause of an error. Clients depend on each code's text and status, so a released
        /// row never changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ErrorCode {
            $($variant),+
        }

        impl ErrorCode {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The `code` of the problem document.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text),+
                }
            }

            pub const fn status(self) -> StatusCode {
                match self {
                    $(Self::$variant => StatusCode::$status),+
                }
            }
        }
    };
}

error_codes! {
    // Any request.
    MalformedBody = "malformed_body", BAD_REQUEST;
    Unauthenticated = "unauthenticated", UNAUTHORIZED;
    Forbidden = "forbidden", FORBIDDEN;
    Csrf = "csrf", FORBIDDEN;
    NotFound = "not_found", NOT_FOUND;
    MethodNotAllowed = "method_not_allowed", METHOD_NOT_ALLOWED;
    RequestTimeout = "request_timeout", REQUEST_TIMEOUT;
    Changed = "changed", CONFLICT;
    LimitReached = "limit_reached", CONFLICT;
    BodyTooLarge = "body_too_large", PAYLOAD_TOO_LARGE;
    Invalid = "invalid", UNPROCESSABLE_ENTITY;
    IdempotencyMismatch = "idempotency_mismatch", UNPROCESSABLE_ENTITY;
    RateLimited = "rate_limited", TOO_MANY_REQUESTS;
    Internal = "internal", INTERNAL_SERVER_ERROR;
    Unavailable = "unavailable", SERVICE_UNAVAILABLE;
    Overloaded = "overloaded", SERVICE_UNAVAILABLE;
    ProviderUnavailable = "provider_unavailable", SERVICE_UNAVAILABLE;

    // The installation, the outbox and webhooks.
    AdminMissing = "admin_missing", CONFLICT;
    ForeignKeyViolation = "foreign_key_violation", CONFLICT;
    InstallationHeld = "installation_held", CONFLICT;
    NotRetryable = "not_retryable", CONFLICT;
    SchemaTooNew = "schema_too_new", CONFLICT;
    TooManyWebhooks = "too_many_webhooks", CONFLICT;
    WebhookDisabled = "webhook_disabled", CONFLICT;
    WrongMasterKey = "wrong_master_key", CONFLICT;

    // Tenants and their workflows.
    Adopted = "adopted", CONFLICT;
    AlreadyDecided = "decided", CONFLICT;
    ImportsWaiting = "imports_waiting", CONFLICT;
    NotOffboarding = "not_offboarding", CONFLICT;
    SameTier = "same_tier", CONFLICT;
    SlugTaken = "slug_taken", CONFLICT;
    TenantDeleted = "tenant_deleted", CONFLICT;
    TenantNotActive = "tenant_not_active", CONFLICT;
    TierChangeBlocked = "tier_change_blocked", CONFLICT;
    TierMissing = "tier_missing", CONFLICT;
    TooLate = "too_late", CONFLICT;
    WorkflowNotFailed = "workflow_not_failed", CONFLICT;
    WorkflowRunning = "workflow_running", CONFLICT;
    WorkflowSuperseded = "workflow_superseded", CONFLICT;
    NoTemporarySpace = "no_temporary_space", SERVICE_UNAVAILABLE;

    // Resources and rollouts.
    NotRetained = "not_retained", CONFLICT;
    NotRevivable = "not_revivable", CONFLICT;
    OnlyCopy = "only_copy", CONFLICT;
    ResourceMissing = "resource_missing", CONFLICT;
    ResourceNotReady = "resource_not_ready", CONFLICT;
    RolloutOver = "rollout_over", CONFLICT;
    RolloutRunning = "rollout_running", CONFLICT;
    VersionUnreadable = "version_unreadable", CONFLICT;
    CallOver = "call_over", GONE;

    // Billing.
    BadSignature = "bad_signature", BAD_REQUEST;
    BillingIsManual = "billing_is_manual", CONFLICT;
    NotBilledYet = "not_billed_yet", CONFLICT;
    UsageMismatch = "usage_mismatch", CONFLICT;

    // Users, clients, domains and connections.
    RegistrationClosed = "registration_closed", FORBIDDEN;
    SsoNotInTier = "sso_not_in_tier", FORBIDDEN;
    AdminExists = "admin_exists", CONFLICT;
    ClientInConfig = "client_in_config", CONFLICT;
    ConnectionExists = "connection_exists", CONFLICT;
    DomainTaken = "domain_taken", CONFLICT;
    LastAdmin = "last_admin", CONFLICT;
    NoAddress = "no_address", CONFLICT;
    NotInvited = "not_invited", CONFLICT;
    RecordMissing = "record_missing", CONFLICT;
    SsoEnforced = "sso_enforced", CONFLICT;
    UserExists = "user_exists", CONFLICT;
    UserLimit = "user_limit", CONFLICT;
    DnsFailed = "dns_failed", BAD_GATEWAY;

    // Signing in.
    Expired = "expired", BAD_REQUEST;
    InvalidRequest = "invalid_request", BAD_REQUEST;
    InvalidClient = "invalid_client", UNAUTHORIZED;
    InvalidCredentials = "invalid_credentials", UNAUTHORIZED;
    InvalidOtp = "invalid_otp", UNAUTHORIZED;
    InvalidToken = "invalid_token", UNAUTHORIZED;
    MfaRequired = "mfa_required", UNAUTHORIZED;
    AccountLocked = "account_locked", FORBIDDEN;
    LinkRequired = "link_required", FORBIDDEN;
    MfaEnrolmentRequired = "mfa_enrolment_required", FORBIDDEN;
    NoAccess = "no_access", FORBIDDEN;
    PasswordChangeRequired = "password_change_required", FORBIDDEN;
    SsoRequired = "sso_required", FORBIDDEN;
    UnauthorizedClient = "unauthorized_client", FORBIDDEN;
    LinkGone = "link_gone", GONE;
    PasskeyRefused = "passkey_refused", UNPROCESSABLE_ENTITY;
    PasswordRejected = "password", UNPROCESSABLE_ENTITY;
    PasswordThrottled = "password", TOO_MANY_REQUESTS;
    LoginRateLimited = "throttled", TOO_MANY_REQUESTS;

    // SCIM. The codes with status 400 or 409 are the `scimType`s of RFC 7644 section 3.12.
    ScimInvalidFilter = "invalidFilter", BAD_REQUEST;
    ScimInvalidPath = "invalidPath", BAD_REQUEST;
    ScimInvalidSyntax = "invalidSyntax", BAD_REQUEST;
    ScimInvalidValue = "invalidValue", BAD_REQUEST;
    ScimMutability = "mutability", BAD_REQUEST;
    ScimNoTarget = "noTarget", BAD_REQUEST;
    ScimMethodNotAllowed = "method", METHOD_NOT_ALLOWED;
    ScimUniqueness = "uniqueness", CONFLICT;
    ScimUnsupported = "unsupported", NOT_IMPLEMENTED;
}

impl ErrorCode {
    /// What a page tells an end user whose form failed with this code.
    ///
    /// The match has no wildcard, so whoever adds a code must decide whether it needs a message.
    pub const fn message(self) -> Option<Message> {
        let message = match self {
            Self::Changed => Message::RefusedChanged,
            Self::NotFound => Message::RefusedNotFound,
            Self::UserExists => Message::RefusedUserExists,
            Self::UserLimit => Message::RefusedUserLimit,
            Self::LastAdmin => Message::RefusedLastAdmin,
            Self::NotInvited => Message::RefusedNotInvited,
            Self::LimitReached => Message::RefusedLimitReached,
            Self::DomainTaken => Message::RefusedDomainTaken,
            Self::RecordMissing => Message::RefusedRecordMissing,
            Self::DnsFailed => Message::RefusedDnsFailed,
            Self::SsoNotInTier => Message::RefusedSsoNotInTier,
            Self::SsoEnforced => Message::RefusedSsoEnforced,
            Self::ConnectionExists => Message::RefusedConnectionExists,
            Self::ImportsWaiting => Message::RefusedImportsWaiting,
            Self::ProviderUnavailable => Message::RefusedProviderUnavailable,
            Self::NoAddress => Message::RefusedNoAddress,
            Self::BillingIsManual => Message::RefusedBillingIsManual,
            Self::Forbidden => Message::RefusedForbidden,
            Self::TenantDeleted | Self::TenantNotActive => Message::RefusedTenantNotActive,
            Self::SlugTaken => Message::WhySlugTaken,
            Self::RateLimited => Message::ErrorBusy,
            Self::Internal
            | Self::Unavailable
            | Self::Overloaded
            | Self::NoTemporarySpace
            | Self::TierMissing => Message::ErrorOurs,

            // The problems of the fields are translated instead.
            Self::Invalid => return None,

            // These errors are created with a detail in the user's language.
            Self::Csrf
            | Self::Expired
            | Self::InvalidRequest
            | Self::LinkGone
            | Self::PasskeyRefused
            | Self::PasswordRejected
            | Self::PasswordThrottled => return None,

            // No form in the portal or in sign-up leads to these.
            Self::MalformedBody
            | Self::Unauthenticated
            | Self::MethodNotAllowed
            | Self::RequestTimeout
            | Self::BodyTooLarge
            | Self::IdempotencyMismatch
            | Self::AdminMissing
            | Self::ForeignKeyViolation
            | Self::InstallationHeld
            | Self::NotRetryable
            | Self::SchemaTooNew
            | Self::TooManyWebhooks
            | Self::WebhookDisabled
            | Self::WrongMasterKey
            | Self::Adopted
            | Self::AlreadyDecided
            | Self::NotOffboarding
            | Self::SameTier
            | Self::TierChangeBlocked
            | Self::TooLate
            | Self::WorkflowNotFailed
            | Self::WorkflowRunning
            | Self::WorkflowSuperseded
            | Self::NotRetained
            | Self::NotRevivable
            | Self::OnlyCopy
            | Self::ResourceMissing
            | Self::ResourceNotReady
            | Self::RolloutOver
            | Self::RolloutRunning
            | Self::VersionUnreadable
            | Self::CallOver
            | Self::BadSignature
            | Self::NotBilledYet
            | Self::UsageMismatch
            | Self::RegistrationClosed
            | Self::AdminExists
            | Self::ClientInConfig
            | Self::InvalidClient
            | Self::InvalidCredentials
            | Self::InvalidOtp
            | Self::InvalidToken
            | Self::MfaRequired
            | Self::AccountLocked
            | Self::LinkRequired
            | Self::MfaEnrolmentRequired
            | Self::NoAccess
            | Self::PasswordChangeRequired
            | Self::SsoRequired
            | Self::UnauthorizedClient
            | Self::LoginRateLimited
            | Self::ScimInvalidFilter
            | Self::ScimInvalidPath
            | Self::ScimInvalidSyntax
            | Self::ScimInvalidValue
            | Self::ScimMutability
            | Self::ScimNoTarget
            | Self::ScimMethodNotAllowed
            | Self::ScimUniqueness
            | Self::ScimUnsupported => return None,
        };
        Some(message)
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
