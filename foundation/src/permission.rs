//! The permissions that operations require, and the one table that grants them to callers.
//!
//! Every operation names the [`Permission`] that it needs, as in
//! `actor.require(Permission::ManageUsers, tenant)`. Two facts decide the answer:
//!
//! - [`holds`] says whether this kind of caller has the permission.
//! - [`reach`] says where the caller's permissions apply: everywhere, in every tenant or in one.
//!
//! Access is denied by default. Nobody holds a new permission until it is added to a list below,
//! and a new kind of caller or a new role does not compile until it has a row in both functions.
//! Never add a `_ =>` arm that allows.
//!
//! Reading and changing are separate permissions, because support staff may only read.

use Permission::*;

use crate::{Actor, Role, TenantId};

/// Something that a caller may be allowed to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// Change anything at all. It is never enough by itself: see [`Actor::require_writer`].
    MakeChanges,

    // Within one tenant.
    /// Read the tenant's name, tier and status.
    ReadTenant,
    /// Read the tenant's features and limits.
    ReadEntitlements,
    /// Read the progress of the tenant's onboarding.
    ReadOnboarding,
    RenameTenant,
    /// Read users and groups, and count the seats in use.
    ReadUsers,
    /// Add, change, invite and remove users and groups.
    ManageUsers,
    /// Unlock a user's account, or remove its second factors.
    ResetCredentials,
    /// Read a tenant's imports of users, or the operator's imports of tenants.
    ReadImports,
    RunImports,
    /// Read the billing account and the last year's monthly usage.
    ReadBilling,
    /// Pay an invoice, or open the payment provider's portal.
    ManageBilling,
    /// Read the sign-in policy, domains, SSO connections and SCIM tokens.
    ReadSecurity,
    /// Change the sign-in policy, domains, SSO connections and SCIM tokens, and test a connection.
    ManageSecurity,
    /// List OAuth clients.
    ReadClients,
    /// Create and remove OAuth clients.
    ManageClients,
    /// Read the audit log.
    ReadEvents,

    // The operator's reads.
    /// List, search and count all tenants.
    ListTenants,
    ReadTiers,
    /// Read tier changes, offboardings and the statistics of all workflows.
    ReadWorkflows,
    /// See what is hidden from tenants: the causes of errors, which name the operator's paths and
    /// servers, and the events that are marked `operator_only`.
    ReadOperatorDetails,
    /// List the sign-ups that wait for approval.
    ReadSignUps,
    /// Read usage totals for any period, and the usage that has not reached the payment provider.
    ReadUsage,
    /// List the billing accounts that the payment provider has rejected.
    ReadBillingFailures,
    /// Read the resource registry and the logs of provisioning scripts.
    ReadResources,
    ReadRollouts,
    ReadReconciliations,
    /// Read the outbox.
    ReadJobs,
    /// Read webhooks and their deliveries.
    ReadWebhooks,
    /// List the keys that sign tokens, without their private parts.
    ReadSigningKeys,
    ReadSystemAdmins,

    // The operator's changes.
    CreateTenants,
    /// Suspend a tenant, or resume it.
    SuspendTenant,
    /// Plan or start a tier change.
    ChangeTier,
    /// Start an offboarding, or cancel it.
    OffboardTenant,
    /// Retry a workflow, or roll it back.
    ManageWorkflows,
    SetTenantMetadata,
    /// Give a tenant other features or limits than its tier has.
    OverrideEntitlements,
    /// Mark a domain as verified without its DNS record.
    SkipDomainVerification,
    /// Set or reset the credentials of an account that several tenants may share.
    ManageSharedAccounts,
    /// Approve or decline a sign-up.
    ManageSignUps,
    RecordUsage,
    /// Send again what the payment provider has rejected.
    RetryBilling,
    /// Read a resource's credentials. This counts as a change, because they give write access to
    /// the tenant's data.
    RevealResourceSecrets,
    /// Purge or revive a retained resource.
    ManageResources,
    /// Start, pause or resume a rollout.
    ManageRollouts,
    RunReconciliations,
    RetryJobs,
    /// Create, change and delete webhooks, and replay their deliveries.
    ManageWebhooks,
    RotateSigningKeys,
    /// Invite, change, unlock and remove system admins.
    ManageSystemAdmins,
}

/// What every member of a tenant may read.
const MEMBER_READS: &[Permission] = &[ReadTenant, ReadEntitlements];

const TENANT_ADMIN_READS: &[Permission] =
    &[ReadOnboarding, ReadUsers, ReadImports, ReadBilling, ReadSecurity, ReadClients, ReadEvents];

const TENANT_ADMIN_WRITES: &[Permission] = &[
    RenameTenant,
    ManageUsers,
    ResetCredentials,
    RunImports,
    ManageBilling,
    ManageSecurity,
    ManageClients,
];

const OPERATOR_READS: &[Permission] = &[
    ListTenants,
    ReadTiers,
    ReadWorkflows,
    ReadOperatorDetails,
    ReadSignUps,
    ReadUsage,
    ReadBillingFailures,
    ReadResources,
    ReadRollouts,
    ReadReconciliations,
    ReadJobs,
    ReadWebhooks,
    ReadSigningKeys,
    ReadSystemAdmins,
];

const OPERATOR_WRITES: &[Permission] = &[
    CreateTenants,
    SuspendTenant,
    ChangeTier,
    OffboardTenant,
    ManageWorkflows,
    SetTenantMetadata,
    OverrideEntitlements,
    SkipDomainVerification,
    ManageSharedAccounts,
    ManageSignUps,
    RecordUsage,
    RetryBilling,
    RevealResourceSecrets,
    ManageResources,
    ManageRollouts,
    RunReconciliations,
    RetryJobs,
    ManageWebhooks,
    RotateSigningKeys,
    ManageSystemAdmins,
];

const TENANT_ADMIN: &[&[Permission]] =
    &[&[MakeChanges], MEMBER_READS, TENANT_ADMIN_READS, TENANT_ADMIN_WRITES];

/// The table: whether this kind of caller has `permission`. [`reach`] says where it applies.
pub(crate) fn holds(actor: &Actor, permission: Permission) -> bool {
    let granted: &[&[Permission]] = match actor {
        Actor::System | Actor::ApiClient { .. } | Actor::SystemAdmin { read_only: false, .. } => &[
            &[MakeChanges],
            MEMBER_READS,
            TENANT_ADMIN_READS,
            TENANT_ADMIN_WRITES,
            OPERATOR_READS,
            OPERATOR_WRITES,
        ],
        // Support staff.
        Actor::SystemAdmin { read_only: true, .. } => {
            &[MEMBER_READS, TENANT_ADMIN_READS, OPERATOR_READS]
        }
        Actor::Member { role: Role::Admin, .. } => TENANT_ADMIN,
        // Users and people make changes when they sign in and when they edit their own account.
        Actor::Member { role: Role::User, .. } => &[&[MakeChanges], MEMBER_READS],
        Actor::Person { .. } => &[&[MakeChanges]],
        Actor::Scim { .. } => &[&[MakeChanges, ReadUsers, ManageUsers]],
        Actor::Service { scopes, .. } => {
            if scopes.iter().any(|scope| granted_by_scope(scope).contains(&permission)) {
                return true;
            }
            &[&[MakeChanges]]
        }
    };
    includes(granted, permission)
}

/// The table's rows for the operator's services: what each OAuth scope grants.
fn granted_by_scope(scope: &str) -> &'static [Permission] {
    match scope {
        "tenantry:entitlements" => &[ReadEntitlements],
        "tenantry:resources" => &[ReadResources, RevealResourceSecrets],
        "tenantry:usage" => &[RecordUsage],
        _ => &[],
    }
}

/// Where a caller's permissions apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// In every tenant, and in what belongs to the installation as a whole.
    Everywhere,
    /// In every tenant, one at a time, but not in what belongs to the installation as a whole.
    EveryTenant,
    OneTenant(TenantId),
    Nowhere,
}

pub(crate) fn reach(actor: &Actor) -> Reach {
    match actor {
        Actor::System | Actor::SystemAdmin { .. } | Actor::ApiClient { .. } => Reach::Everywhere,
        Actor::Service { .. } => Reach::EveryTenant,
        Actor::Member { tenant, .. } | Actor::Scim { tenant, .. } => Reach::OneTenant(*tenant),
        Actor::Person { .. } => Reach::Nowhere,
    }
}

impl Reach {
    pub(crate) fn covers(self, tenant: TenantId) -> bool {
        match self {
            Self::Everywhere | Self::EveryTenant => true,
            Self::OneTenant(own) => own == tenant,
            Self::Nowhere => false,
        }
    }
}

/// Whether a tenant's admin has `permission`. An error message uses this to say whom to ask.
pub(crate) fn tenant_admin_holds(permission: Permission) -> bool {
    includes(TENANT_ADMIN, permission)
}

fn includes(lists: &[&[Permission]], permission: Permission) -> bool {
    lists.iter().any(|list| list.contains(&permission))
}

#[cfg(test)]
mod tests;
