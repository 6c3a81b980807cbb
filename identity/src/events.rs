//! What happens to accounts, memberships and sign-ins.

use foundation::{AccountId, Email, Role, TenantId};

foundation::events! {
    operator_only = false;

    UserCreated = "user.created" { tenant_id: TenantId, user_id: AccountId, email: Email, role: Role }
    UserInvited = "user.invited" { tenant_id: TenantId, user_id: AccountId, email: Email }
    UserJoined = "user.joined" { tenant_id: TenantId, user_id: AccountId }
    UserUpdated = "user.updated" {
        tenant_id: TenantId, user_id: AccountId, role: Role, groups: Vec<String>, disabled: bool,
    }
    UserRemoved = "user.removed" { tenant_id: TenantId, user_id: AccountId, email: Email }
    /// An application got a code for this user in this tenant.
    UserAuthorized = "user.authorized" { tenant_id: TenantId, user_id: AccountId, client_id: String }
    /// A code or refresh token was used twice, so its grant was ended.
    GrantRevoked = "grant.revoked" { tenant_id: TenantId, user_id: AccountId, client_id: String }
}

foundation::events! {
    operator_only = true;

    SignInSucceeded = "sign_in.succeeded" { tenant_id: Option<TenantId>, user_id: AccountId }
    /// It leaves out the address that was typed, which may be a password in the wrong field.
    SignInFailed = "sign_in.failed" { tenant_id: Option<TenantId>, user_id: Option<AccountId> }
    PasswordSet = "password.set" { tenant_id: Option<TenantId>, user_id: AccountId }
    SystemAdminInvited = "system_admin.invited" {
        tenant_id: Option<TenantId>, user_id: AccountId, email: Email,
    }
}
