//! Updates a member's name, email, role, groups and attributes from their identity provider.

use foundation::db::Tx;
use foundation::{Actor, Result};
use identity_records::accounts::Account;
use identity_records::connections::store::IdentityLink;
use identity_records::events::UserUpdated;
use identity_records::members::rules::last_admin_reason;
use identity_records::members::{Member, scim_store};
use identity_records::{accounts, groups, members};

use crate::federation::account_linking::ExternalLogin;

impl ExternalLogin<'_> {
    /// Returns the member with the provider's name, role, groups and attributes. Nothing is stored.
    ///
    /// The groups that the provider sent last time, which `link` holds, are replaced. Groups that
    /// were added in Tenantry stay. A group that would exceed the size limit is left out.
    pub(crate) fn apply_profile(&self, mut member: Member, link: Option<&IdentityLink>) -> Member {
        let profile = self.profile.clone();
        if let Some(provider_groups) = profile.groups {
            let came_from_provider =
                |name: &String| link.is_some_and(|link| link.group_names.contains(name));
            member
                .groups
                .retain(|name| !came_from_provider(name) && !provider_groups.contains(name));
            for name in provider_groups {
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

    /// Stores the provider's current data in the member. The caller must hold the tenant's lock.
    pub(crate) async fn sync_member(
        &self,
        tx: &mut Tx,
        account: &Account,
        before: Member,
        link: Option<&IdentityLink>,
    ) -> Result<()> {
        let tenant_id = before.tenant_id;
        let user_id = before.account_id;
        let mut member = self.apply_profile(before.clone(), link);
        // A provider cannot demote the tenant's last admin.
        if member.role != before.role && last_admin_reason(tx, &before).await?.is_some() {
            member.role = before.role;
        }

        // Data from SCIM takes precedence over data from a sign-in. An account that has its own
        // email also keeps its email and username.
        let is_scim_managed = scim_store::is_scim_managed(tx, tenant_id, user_id).await?;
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
