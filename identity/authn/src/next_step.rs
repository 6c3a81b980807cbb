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

pub enum TenantChoice {
    SignIn,
    Pick(Vec<Tenant>),
    /// With the key of the message that says why.
    NoAccess(Message),
    Chosen(Box<(Tenant, Member)>),
}

impl Authn {
    /// What the sign-in lacks to enter `tenant`. A stranger learns nothing of its policy.
    pub async fn required_action_for(
        &self,
        session: &Session,
        tenant: Option<&Tenant>,
    ) -> Result<Option<RequiredAction>> {
        let (db, Session { account, auth, .. }) = (&self.cx.db, session);
        let tenant = match (tenant, auth.tenant()) {
            (Some(tenant), _) if !auth.is_valid_for(tenant.id) => {
                return Ok(Some(RequiredAction::SignIn));
            }
            (None, Some(own)) => Some(tenants::find(db, own).await?),
            (tenant, _) => tenant.cloned(),
        };
        let policy = match tenant {
            _ if account.is_system_admin() => self.records.system_admin_policy,
            Some(tenant)
                if let Some(member) = members::store::find(db, tenant.id, account.id).await? =>
            {
                self.records.policy_for(db, &tenant, &member).await?
            }
            _ => AuthPolicy::default(),
        };
        Ok(session.required_action(policy, self.cx.now()))
    }

    pub async fn choose_tenant(
        &self,
        account: &Account,
        known: Option<&Tenant>,
    ) -> Result<TenantChoice> {
        let db = &self.cx.db;
        let tenant = match known {
            Some(tenant) => tenant.clone(),
            None => {
                let ids = members::store::tenants_of(db, account.id).await?;
                let mut open = tenants::find_many(db, &ids).await?;
                open.retain(Tenant::is_active);
                open.sort_by_key(|tenant| tenant.name.to_lowercase());
                match open.len() {
                    0 if ids.is_empty() => {
                        return Ok(TenantChoice::NoAccess(Message::NoAccessNone));
                    }
                    0 => return Ok(TenantChoice::NoAccess(Message::NoAccessInactive)),
                    1 => open.remove(0),
                    _ => return Ok(TenantChoice::Pick(open)),
                }
            }
        };
        if let Some(found) = active_member(db, tenant.id, account.id).await? {
            return Ok(TenantChoice::Chosen(found.into()));
        }
        // The same person may have another account in that tenant's directory.
        Ok(match accounts::store::is_used_for_tenant(db, account, tenant.id).await? {
            _ if !tenant.is_active() => TenantChoice::NoAccess(Message::NoAccessInactive),
            false => TenantChoice::SignIn,
            true => TenantChoice::NoAccess(Message::NoAccessMember),
        })
    }
}
