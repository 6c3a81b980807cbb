//! The events that identity records.
//!
//! A tenant's admins can read the events in the first list. Only the operator can read those in the
//! second, which concern accounts, system admins and signing keys.

use foundation::{AccountId, DateTime, Email, Role, TenantId};

use crate::accounts::system_role::SystemRole;
use crate::members::Member;

foundation::events! {
    operator_only = false;

    UserCreated = "user.created" {
        tenant_id: TenantId, user_id: AccountId, email: Option<Email>, role: Role,
    }
    UserInvited = "user.invited" { tenant_id: TenantId, user_id: AccountId, email: Email }
    UserJoined = "user.joined" { tenant_id: TenantId, user_id: AccountId }
    UserUpdated = "user.updated" {
        tenant_id: TenantId, user_id: AccountId, role: Role, groups: Vec<String>, disabled: bool,
    }
    UserRemoved = "user.removed" { tenant_id: TenantId, user_id: AccountId, email: Option<Email> }
    /// An application received an authorization code for this user in this tenant.
    UserAuthorized = "user.authorized" {
        tenant_id: TenantId, user_id: AccountId, client_id: String, methods: Vec<&'static str>,
    }
    FederatedSignIn = "user.federated_sign_in" {
        tenant_id: Option<TenantId>, user_id: AccountId, connection: String, subject: String,
        warnings: Vec<String>,
    }
    /// An external identity was linked to an account that already existed.
    UserLinked = "user.linked" {
        tenant_id: Option<TenantId>, user_id: AccountId, connection: String,
    }
    ConnectionCreated = "connection.created" { tenant_id: Option<TenantId>, connection: String }
    ConnectionChanged = "connection.changed" { tenant_id: Option<TenantId>, connection: String }
    ConnectionRemoved = "connection.removed" { tenant_id: Option<TenantId>, connection: String }
    ConnectionTested = "connection.tested" {
        tenant_id: Option<TenantId>, connection: String, error: Option<String>,
    }
    ConnectionFailed = "connection.sign_in_failed" {
        tenant_id: Option<TenantId>, connection: String, reason: String, unreachable: bool,
    }
    /// `reason` is `reused` if a code or refresh token was used twice, and otherwise `revoked`.
    GrantRevoked = "grant.revoked" {
        tenant_id: TenantId, user_id: AccountId, client_id: String, reason: String,
    }
    GroupCreated = "group.created" { tenant_id: TenantId, name: String }
    GroupRenamed = "group.renamed" { tenant_id: TenantId, name: String, from: String }
    GroupRemoved = "group.removed" { tenant_id: TenantId, name: String }
    DomainAdded = "domain.added" { tenant_id: TenantId, domain: String }
    DomainVerified = "domain.verified" { tenant_id: TenantId, domain: String }
    DomainRemoved = "domain.removed" { tenant_id: TenantId, domain: String }
    PolicyChanged = "auth_policy.changed" { tenant_id: TenantId, policy: serde_json::Value }
    ClientCreated = "client.created" { tenant_id: Option<TenantId>, client_id: String }
    ClientRemoved = "client.removed" { tenant_id: Option<TenantId>, client_id: String }
    ScimTokenCreated = "scim_token.created" {
        tenant_id: TenantId, token_id: uuid::Uuid, name: String,
    }
    ScimTokenRevoked = "scim_token.revoked" {
        tenant_id: TenantId, token_id: uuid::Uuid, name: String,
    }
}

foundation::events! {
    operator_only = true;

    SignInSucceeded = "sign_in.succeeded" {
        tenant_id: Option<TenantId>, user_id: AccountId, methods: Vec<&'static str>,
    }
    /// The email that was typed is left out, because it may be a password in the wrong field.
    SignInFailed = "sign_in.failed" { tenant_id: Option<TenantId>, user_id: Option<AccountId> }
    /// A failed sign-in reached the rate limit, so further attempts are rejected for a while.
    SignInThrottled = "sign_in.throttled" {
        tenant_id: Option<TenantId>, user_id: Option<AccountId>,
    }
    SecondFactorAsked = "sign_in.second_factor_asked" {
        tenant_id: Option<TenantId>, user_id: AccountId,
    }
    SignedOut = "sign_in.ended" { tenant_id: Option<TenantId>, user_id: AccountId }
    SecondFactorFailed = "mfa.failed" { tenant_id: Option<TenantId>, user_id: AccountId }
    SecondFactorAdded = "mfa.added" { tenant_id: Option<TenantId>, user_id: AccountId }
    SecondFactorRemoved = "mfa.removed" { tenant_id: Option<TenantId>, user_id: AccountId }
    RecoveryCodeUsed = "mfa.recovery_code_used" { tenant_id: Option<TenantId>, user_id: AccountId }
    RecoveryCodesRenewed = "mfa.recovery_codes_renewed" {
        tenant_id: Option<TenantId>, user_id: AccountId,
    }
    AccountLocked = "account.locked" { tenant_id: Option<TenantId>, user_id: AccountId }
    AccountUnlocked = "account.unlocked" { tenant_id: Option<TenantId>, user_id: AccountId }
    ProfileChanged = "account.profile_changed" { tenant_id: Option<TenantId>, user_id: AccountId }
    PasswordResetRequested = "password.reset_requested" {
        tenant_id: Option<TenantId>, user_id: AccountId,
    }
    PasswordSet = "password.set" { tenant_id: Option<TenantId>, user_id: AccountId }
    KeysRotated = "keys.rotated" {
        tenant_id: Option<TenantId>, active_at: DateTime, withdrawn: bool,
    }
    SystemAdminChanged = "system_admin.changed" {
        tenant_id: Option<TenantId>, user_id: AccountId, email: String, role: SystemRole
    }
    SystemAdminRemoved = "system_admin.removed" {
        tenant_id: Option<TenantId>, user_id: AccountId, email: String,
    }
    SystemAdminInvited = "system_admin.invited" {
        tenant_id: Option<TenantId>, user_id: AccountId, email: String,
    }
}

impl UserUpdated {
    /// Describes the member as they are after the change.
    pub fn of(member: &Member) -> Self {
        let Member { tenant_id, account_id: user_id, role, disabled, .. } = *member;
        Self { tenant_id, user_id, role, groups: member.groups.0.clone(), disabled }
    }
}
