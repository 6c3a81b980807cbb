//! Users who come from another system, a batch at a time. Their accounts are the tenant's own.

use std::collections::{BTreeSet, HashMap};

use foundation::db::{Json, Read, Tx};
use foundation::{Actor, Invalid, Result, Role, TenantId};
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use super::{Invitee, Member, Person, check_groups, groups, lock_onboarded, store};
use crate::accounts::{self, DirectoryId};
use crate::events::{PasswordSet, UserCreated};
use crate::password_hash::Hash;
use crate::{Identity, invitations};

#[derive(Serialize, Deserialize)]
pub struct ImportedUser<P = Invitee> {
    pub person: P,
    pub role: Option<Role>,
    pub groups: Vec<String>,
    pub password_hash: Option<String>,
    pub disabled: bool,
}

/// What importing a user comes to.
pub enum Prospect {
    New,
    /// Invited but not joined, as an imported tenant's admin is. The row's password lets them in.
    Awaited(Box<Member>),
    /// Made by SCIM, and without a password. The row's becomes theirs.
    Passwordless(Box<Member>),
    Existing(Box<Member>),
}

impl ImportedUser {
    pub fn takes_a_seat(&self, prospect: &Prospect) -> bool {
        matches!(prospect, Prospect::New) && !self.disabled
    }
}

impl Identity {
    pub fn check_imported(
        &self,
        given: ImportedUser<Person>,
        invalid: &mut Invalid,
    ) -> Option<ImportedUser> {
        let ImportedUser { person, role, groups, password_hash, disabled } = given;
        let person = self.check_person(person, invalid, "");
        let groups = invalid.check("groups", check_groups(groups));
        invalid.optional("password_hash", password_hash.as_deref().map(str::parse::<Hash>));
        Some(ImportedUser { person: person?, role, groups: groups?, password_hash, disabled })
    }

    /// The keys of the attributes that the config's claims read from a user.
    pub fn attribute_keys(&self) -> Vec<&str> {
        self.claims.attribute_keys()
    }

    /// Texts as the value of that attribute, if they fit its type.
    pub fn attribute_from(&self, key: &str, texts: &[String]) -> Option<serde_json::Value> {
        self.claims.attribute_from(key, texts)
    }

    /// Locks the tenant, and says how many more users it may have.
    pub async fn free_seats(&self, tx: &mut Tx, tenant: TenantId) -> Result<(Tenant, u64)> {
        let (tenant, _) = lock_onboarded(tx, tenant).await?;
        let free = match self.tiers.entitlements_of(&tenant)?.limits.get("users") {
            Some(limit) => limit.saturating_sub(store::seats_taken(tx, tenant.id).await?),
            None => u64::MAX,
        };
        Ok((tenant, free))
    }

    pub async fn prospects(
        &self,
        db: &impl Read,
        tenant: TenantId,
        users: &[&ImportedUser],
    ) -> Result<Vec<Prospect>> {
        let addresses: Vec<_> = users.iter().map(|user| user.person.email.to_string()).collect();
        let mut known: HashMap<_, _> =
            store::known_as(db, tenant, &addresses).await?.into_iter().collect();
        let ids: Vec<_> = known.values().map(|member| member.account_id).collect();
        let bare = accounts::store::without_password(db, tenant, &ids).await?;
        let prospect = |user: &&ImportedUser| match known.remove(user.person.email.as_str()) {
            Some(member)
                if member.status() == super::MemberStatus::Invited
                    && user.password_hash.is_some()
                    && !user.disabled =>
            {
                Prospect::Awaited(member.into())
            }
            Some(member)
                if user.password_hash.is_some()
                    && !user.disabled
                    && bare.contains(&member.account_id) =>
            {
                Prospect::Passwordless(member.into())
            }
            Some(member) => Prospect::Existing(member.into()),
            None => Prospect::New,
        };
        Ok(users.iter().map(prospect).collect())
    }

    /// With `invite`, those who have neither a password nor an open invitation get one.
    pub async fn import_users(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        users: Vec<(&ImportedUser, Prospect)>,
        invite: bool,
    ) -> Result<()> {
        accounts::store::insert_directory(tx, DirectoryId::of(tenant.id)).await?;
        let mut names = BTreeSet::new();
        let mut spellings = groups::Spellings::of(tx, tenant.id).await?;
        for (user, prospect) in users {
            let groups = spellings.unify(&user.groups);
            let member = match prospect {
                Prospect::Existing(member) => *member,
                Prospect::Passwordless(member) => {
                    let (user_id, hash) = (member.account_id, user.password_hash.as_deref());
                    accounts::store::give_password(tx, user_id, hash).await?;
                    let event = PasswordSet { tenant_id: Some(tenant.id), user_id };
                    tx.record(&Actor::System, event).await.map(|()| *member)?
                }
                Prospect::New => add(tx, tenant.id, user, groups, None).await?,
                Prospect::Awaited(invited) => {
                    add(tx, tenant.id, user, groups, Some(*invited)).await?
                }
            };
            if invite
                && member.status() == super::MemberStatus::Invited
                && !invitations::is_open_in(tx, member.account_id, tenant.id).await?
            {
                invitations::send(&self.cx, tx, &Actor::System, tenant, &member).await?;
            }
            names.extend(member.groups.0);
        }
        groups::ensure(tx, &Actor::System, tenant.id, &Vec::from_iter(names)).await
    }
}

async fn add(
    tx: &mut Tx,
    tenant_id: TenantId,
    user: &ImportedUser,
    groups: Vec<String>,
    invited: Option<Member>,
) -> Result<Member> {
    // The invitation may be to an account that other tenants share, whose password is not ours to
    // set.
    if let Some(invited) = &invited {
        super::remove(tx, &Actor::System, invited).await?;
    }
    let (email, hash) = (&user.person.email, user.password_hash.as_deref());
    let account = accounts::store::insert_imported(tx, tenant_id, email, hash).await?;
    let role = user.role.into_iter().chain(invited.as_ref().map(|invited| invited.role)).min();
    let mut member = Member {
        groups: Json(groups),
        accepted: hash.is_some(),
        disabled: user.disabled,
        ..user.person.as_member(tenant_id, &account, role.unwrap_or_default(), tx.now())
    };
    if let Some(invited) = invited {
        member.name = member.name.or(invited.name);
        member.groups = if user.groups.is_empty() { invited.groups } else { member.groups };
    }
    store::insert(tx, &member).await?;
    let created =
        UserCreated { tenant_id, user_id: account.id, email: account.email, role: member.role };
    tx.record(&Actor::System, created).await.map(|()| member)
}
