//! Works out what a signed-in person must do next, and which tenant they will enter.

use foundation::Result;
use foundation::i18n::Message;
use identity_records::accounts::Account;
use identity_records::members::Member;
use identity_records::members::eligibility::active_member;
use identity_records::{accounts, members};
use identity_sessions::auth_context::RequiredAction;
use identity_sessions::session::Session;
use tenants::{AuthPolicy, Tenant};

use crate::Authn;

/// Which tenant an authenticated account can enter.
pub enum TenantChoice {
    /// The tenant has another account for this email, or none. So the person must sign in with another.
    SignIn,
    /// The account belongs to several active tenants, and the person must pick one.
    Pick(Vec<Tenant>),
    /// The account can enter no tenant. The message says why.
    NoAccess(Message),
    Chosen(Box<(Tenant, Member)>),
}

impl Authn {
    /// Returns what the person must still do before the session can enter `tenant`.
    ///
    /// A tenant's policy is applied only to its members, so that others learn nothing about it.
    pub async fn required_action_for(
        &self,
        session: &Session,
        tenant: Option<&Tenant>,
    ) -> Result<Option<RequiredAction>> {
        if tenant.is_some_and(|tenant| !session.auth.is_valid_for(tenant.id)) {
            return Ok(Some(RequiredAction::SignIn));
        }
        let tenant = match (tenant, session.auth.tenant()) {
            (None, Some(sso_tenant)) => Some(tenants::find(&self.cx.db, sso_tenant).await?),
            (tenant, _) => tenant.cloned(),
        };
        let policy = self.applicable_policy(&session.account, tenant.as_ref()).await?;
        Ok(session.required_action(policy, self.cx.now()))
    }

    async fn applicable_policy(
        &self,
        account: &Account,
        tenant: Option<&Tenant>,
    ) -> Result<AuthPolicy> {
        if account.is_system_admin() {
            return Ok(self.records.system_admin_policy);
        }
        let db = &self.cx.db;
        if let Some(tenant) = tenant
            && let Some(member) = members::store::find(db, tenant.id, account.id).await?
        {
            return self.records.policy_for(db, tenant, &member).await;
        }
        Ok(AuthPolicy::default())
    }

    /// Decides which tenant the account enters: `requested`, or else its only active tenant.
    pub async fn choose_tenant(
        &self,
        account: &Account,
        requested: Option<&Tenant>,
    ) -> Result<TenantChoice> {
        let db = &self.cx.db;
        let tenant = match requested {
            Some(tenant) => tenant.clone(),
            None => {
                let joined = members::store::tenants_of(db, account.id).await?;
                let mut active = tenants::find_many(db, &joined).await?;
                active.retain(Tenant::is_active);
                active.sort_by_key(|tenant| tenant.name.to_lowercase());
                if joined.is_empty() {
                    return Ok(TenantChoice::NoAccess(Message::NoAccessNoTenant));
                }
                match active.len() {
                    0 => return Ok(TenantChoice::NoAccess(Message::NoAccessInactive)),
                    1 => active.remove(0),
                    _ => return Ok(TenantChoice::Pick(active)),
                }
            }
        };
        if let Some(membership) = active_member(db, tenant.id, account.id).await? {
            return Ok(TenantChoice::Chosen(membership.into()));
        }

        let tenant_uses_account =
            accounts::store::is_used_for_tenant(db, account, tenant.id).await?;
        if !tenant.is_active() {
            Ok(TenantChoice::NoAccess(Message::NoAccessInactive))
        } else if tenant_uses_account {
            Ok(TenantChoice::NoAccess(Message::NoAccessNotMember))
        } else {
            // The same person may have another account in that tenant's directory.
            Ok(TenantChoice::SignIn)
        }
    }
}
