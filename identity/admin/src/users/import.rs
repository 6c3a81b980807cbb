//! Users who come from another system, a batch at a time. Their accounts are the tenant's own.

use std::collections::{BTreeSet, HashMap};

use foundation::db::{Json, Read, Tx};
use foundation::{Actor, Invalid, Result, Role, TenantId};
use identity_records::accounts::DirectoryId;
use identity_records::events::{PasswordSet, UserCreated};
use identity_records::members::requests::{Invitee, Person, check_groups};
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::members::{Member, MemberStatus};
use identity_records::passwords::hash::Hash;
use identity_records::{accounts, groups, members};
use serde::{Deserialize, Serialize};
use tenants::Tenant;

use crate::users::remove_member;
use crate::{Admin, invitations};

#[derive(Serialize, Deserialize)]
pub struct ImportedUser<P = Invitee> {
    pub person: P,
    pub role: Option<Role>,
    pub groups: Vec<String>,
    pub password_hash: Option<String>,
    pub disabled: bool,
}

/// What importing a user comes to.
pub enum ImportMatch {
    New,
    /// Invited but not joined, as an imported tenant's admin is. The row's password lets them in.
    Awaited(Box<Member>),
    /// Made by SCIM, and without a password. The row's becomes theirs.
    Passwordless(Box<Member>),
    Existing(Box<Member>),
}

impl ImportedUser {
    pub fn takes_a_seat(&self, import_match: &ImportMatch) -> bool {
        matches!(import_match, ImportMatch::New) && !self.disabled
    }
}

impl Admin {
    pub fn check_imported_user(
        &self,
        given: ImportedUser<Person>,
        invalid: &mut Invalid,
    ) -> Option<ImportedUser> {
        let ImportedUser { person, role, groups, password_hash, disabled } = given;
        let person = self.records.check_person(person, invalid, "");
        let groups = invalid.check("groups", check_groups(groups));
        invalid.optional("password_hash", password_hash.as_deref().map(str::parse::<Hash>));
        Some(ImportedUser { person: person?, role, groups: groups?, password_hash, disabled })
    }

    /// The keys of the attributes that the config's claims read from a user.
    pub fn attribute_keys(&self) -> Vec<&str> {
        self.records.claims.attribute_keys()
    }

    /// Texts as the value of that attribute, if they fit its type.
    pub fn parse_attribute(&self, key: &str, texts: &[String]) -> Option<serde_json::Value> {
        self.records.claims.parse_attribute(key, texts)
    }

    /// Locks the tenant, and says how many more users it may have.
    pub async fn lock_and_count_free_seats(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
    ) -> Result<(Tenant, u64)> {
        let (tenant, _) = lock_onboarded_tenant(tx, tenant).await?;
        let free = match self.records.tiers.entitlements_of(&tenant)?.limits.get("users") {
            Some(limit) => limit.saturating_sub(members::store::seats_taken(tx, tenant.id).await?),
            None => u64::MAX,
        };
        Ok((tenant, free))
    }

    pub async fn match_imported(
        &self,
        db: &impl Read,
        tenant: TenantId,
        users: &[&ImportedUser],
    ) -> Result<Vec<ImportMatch>> {
        let addresses: Vec<_> = users.iter().map(|user| user.person.email.to_string()).collect();
        let mut known: HashMap<_, _> =
            members::store::find_by_emails_or_usernames(db, tenant, &addresses)
                .await?
                .into_iter()
                .collect();
        let ids: Vec<_> = known.values().map(|member| member.account_id).collect();
        let bare = accounts::store::without_password(db, tenant, &ids).await?;
        let import_match = |user: &&ImportedUser| match known.remove(user.person.email.as_str()) {
            Some(member)
                if member.status() == MemberStatus::Invited
                    && user.password_hash.is_some()
                    && !user.disabled =>
            {
                ImportMatch::Awaited(member.into())
            }
            Some(member)
                if user.password_hash.is_some()
                    && !user.disabled
                    && bare.contains(&member.account_id) =>
            {
                ImportMatch::Passwordless(member.into())
            }
            Some(member) => ImportMatch::Existing(member.into()),
            None => ImportMatch::New,
        };
        Ok(users.iter().map(import_match).collect())
    }

    /// With `invite`, those who have neither a password nor an open invitation get one.
    pub async fn import_users(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        users: Vec<(&ImportedUser, ImportMatch)>,
        invite: bool,
    ) -> Result<()> {
        accounts::store::insert_directory(tx, DirectoryId::of(tenant.id)).await?;
        let mut names = BTreeSet::new();
        let mut spellings = groups::GroupNames::of(tx, tenant.id).await?;
        for (user, import_match) in users {
            let groups = spellings.canonicalize(&user.groups);
            let member = match import_match {
                ImportMatch::Existing(member) => *member,
                ImportMatch::Passwordless(member) => {
                    let (user_id, hash) = (member.account_id, user.password_hash.as_deref());
                    accounts::store::set_first_password(tx, user_id, hash).await?;
                    let event = PasswordSet { tenant_id: Some(tenant.id), user_id };
                    tx.record(&Actor::System, event).await.map(|()| *member)?
                }
                ImportMatch::New => add(tx, tenant.id, user, groups, None).await?,
                ImportMatch::Awaited(invited) => {
                    add(tx, tenant.id, user, groups, Some(*invited)).await?
                }
            };
            if invite
                && member.status() == MemberStatus::Invited
                && !invitations::store::is_open_in(tx, member.account_id, tenant.id).await?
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
        remove_member(tx, &Actor::System, invited).await?;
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
    members::store::insert(tx, &member).await?;
    let created =
        UserCreated { tenant_id, user_id: account.id, email: account.email, role: member.role };
    tx.record(&Actor::System, created).await.map(|()| member)
}
