//! Keeps a member in line with what their provider says of them.

use foundation::db::Tx;
use foundation::{Actor, Result};
use identity_records::accounts::Account;
use identity_records::connections::store::IdentityLink;
use identity_records::events::UserUpdated;
use identity_records::members::rules::last_admin_reason;
use identity_records::members::{Member, scim_users};
use identity_records::{accounts, groups, members};

use crate::federation::account_linking::ExternalLogin;

impl ExternalLogin<'_> {
    pub(crate) fn applied_to(&self, mut member: Member, link: Option<&IdentityLink>) -> Member {
        let profile = self.profile.clone();
        if let Some(theirs) = profile.groups {
            let was_theirs =
                |name: &String| link.is_some_and(|link| link.group_names.contains(name));
            member.groups.retain(|name| !was_theirs(name) && !theirs.contains(name));
            for name in theirs {
                member.groups.push(name);
                if !members::groups_fit(&member.groups) {
                    member.groups.pop();
                }
            }
            member.groups.sort();
        }
        member.attributes.extend(profile.attributes);
        member.attributes.retain(|_, value| !value.is_null());
        Member {
            name: profile.name.or(member.name),
            role: profile.role.unwrap_or(member.role),
            ..member
        }
    }

    /// Brings the member in line with the provider. The caller holds the tenant's lock.
    pub async fn update(
        &self,
        tx: &mut Tx,
        account: &Account,
        before: Member,
        link: Option<&IdentityLink>,
    ) -> Result<()> {
        let (tenant_id, user_id) = (before.tenant_id, before.account_id);
        let mut member = self.applied_to(before.clone(), link);
        if member.role != before.role && last_admin_reason(tx, &before).await?.is_some() {
            member.role = before.role;
        }
        // An account with an address of its own keeps it, and SCIM's word outranks a sign-in's.
        let is_scim_managed = scim_users::is_scim_managed(tx, tenant_id, user_id).await?;
        if is_scim_managed {
            member.name = before.name.clone().or(member.name);
        } else if account.email.is_none() {
            member.email = self.profile.email.clone();
            member.email_disputed = self.profile.email_verified == Some(false);
            member.username =
                members::store::free_username(tx, tenant_id, user_id, &self.profile.username)
                    .await?;
        }
        if member == before {
            return Ok(());
        }
        if account.email.is_none() {
            accounts::store::set_label(tx, user_id, &member.username).await?;
        }
        members::store::save(tx, &member).await?;
        groups::ensure(tx, &Actor::System, tenant_id, &member.groups).await?;
        tx.record(&Actor::System, UserUpdated::of(&member)).await
    }
}
