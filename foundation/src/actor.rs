//! The caller of an operation, and the checks that an operation makes on its caller.
//!
//! The table that these checks consult is in [`crate::permission`].

use crate::permission::{self, Permission, Reach};
use crate::{AccountId, Email, Error, Result, TenantId, text_enum};

text_enum! {
    /// What a member may do in their tenant.
    #[derive(Default)]
    Role {
        Admin = "tenant_admin",
        #[default]
        User = "tenant_user",
    }
}

/// The authenticated caller of an operation. The audit log records it with each event.
#[derive(Clone, Debug)]
pub enum Actor {
    /// Tenantry itself: a background job, or a command that is run on the installation.
    System,
    /// A system admin who is signed in to the console. Support staff are `read_only`.
    SystemAdmin { id: AccountId, email: Email, read_only: bool },
    /// An OAuth client with a system admin's permissions.
    ApiClient { id: String },
    /// One of the operator's services. It has only the permissions that its scopes grant.
    Service { id: String, scopes: Vec<String> },
    /// A person who is acting in one tenant.
    Member { id: AccountId, username: String, tenant: TenantId, role: Role },
    /// A tenant's identity provider, authenticated by one of the tenant's SCIM tokens.
    Scim { id: uuid::Uuid, name: String, tenant: TenantId },
    /// A person who is authenticated but is not acting in any tenant.
    Person { id: AccountId },
}

impl Actor {
    /// Fails unless the caller has `permission` in `tenant`.
    ///
    /// A caller from outside the tenant gets 404, so that they cannot learn whether the tenant
    /// exists. Every other denied caller gets 403.
    pub fn require(&self, permission: Permission, tenant: TenantId) -> Result<()> {
        if !permission::reach(self).covers(tenant) {
            return Err(Error::not_found("tenant"));
        }
        if permission::holds(self, permission) {
            return Ok(());
        }

        Err(if self.is_read_only() {
            read_only_error()
        } else if matches!(self, Self::Service { .. }) {
            Error::forbidden("This token's scopes do not allow this.")
        } else if permission::tenant_admin_holds(permission) {
            Error::forbidden("Only an admin of the tenant may do this.")
        } else {
            needs_system_admin_error()
        })
    }

    /// Fails with 403 unless the caller has `permission` for the whole installation.
    pub fn require_global(&self, permission: Permission) -> Result<()> {
        if self.can_global(permission) {
            return Ok(());
        }
        Err(if self.is_read_only() { read_only_error() } else { needs_system_admin_error() })
    }

    /// Checks access to something that belongs to a tenant or, if `owner` is `None`, to the
    /// operator. OAuth clients, SSO connections and imports are such things.
    pub fn require_for_owner(&self, permission: Permission, owner: Option<TenantId>) -> Result<()> {
        match owner {
            Some(tenant) => self.require(permission, tenant),
            None => self.require_global(permission),
        }
    }

    /// Whether [`Self::require`] would pass.
    pub fn can(&self, permission: Permission, tenant: TenantId) -> bool {
        permission::reach(self).covers(tenant) && permission::holds(self, permission)
    }

    /// Whether [`Self::require_global`] would pass.
    pub fn can_global(&self, permission: Permission) -> bool {
        permission::reach(self) == Reach::Everywhere && permission::holds(self, permission)
    }

    /// Whether the caller may change nothing at all. The console then hides its forms.
    pub fn is_read_only(&self) -> bool {
        !permission::holds(self, Permission::MakeChanges)
    }

    /// Fails with 403 if the caller is read-only.
    ///
    /// This is a second guard, and never replaces an operation's own permission. Recording an
    /// event calls it, and so does the console for every form. So support staff are stopped even
    /// if an operation that changes something requires a read permission by mistake.
    pub fn require_writer(&self) -> Result<()> {
        if self.is_read_only() {
            return Err(read_only_error());
        }
        Ok(())
    }

    /// The tenant that the caller belongs to, if any.
    pub fn tenant(&self) -> Option<TenantId> {
        match permission::reach(self) {
            Reach::OneTenant(tenant) => Some(tenant),
            Reach::Everywhere | Reach::EveryTenant | Reach::Nowhere => None,
        }
    }

    /// The caller's type, id and name, as the audit log stores them.
    pub(crate) fn audit_identity(&self) -> (&'static str, Option<String>, Option<&str>) {
        match self {
            Self::System => ("system", None, None),
            Self::SystemAdmin { id, email, .. } => {
                ("system_admin", Some(id.to_string()), Some(email.as_str()))
            }
            Self::ApiClient { id } | Self::Service { id, .. } => ("client", Some(id.clone()), None),
            Self::Member { id, username, .. } => ("user", Some(id.to_string()), Some(username)),
            Self::Scim { id, name, .. } => ("scim", Some(id.to_string()), Some(name)),
            // The email is left out. The event may belong to no tenant, and then no offboarding
            // would ever erase it.
            Self::Person { id } => ("user", Some(id.to_string()), None),
        }
    }
}

fn read_only_error() -> Error {
    Error::forbidden("Your role, support, may look but not change anything.")
}

fn needs_system_admin_error() -> Error {
    Error::forbidden("Only a system admin may do this.")
}
