//! Imports users from another system, in batches.
//!
//! Each imported user gets an account in the tenant's own directory, never a shared one.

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

/// One row of an import. `P` is [`Person`] before validation, and [`Invitee`] after it.
#[derive(Serialize, Deserialize)]
pub struct ImportedUser<P = Invitee> {
    pub person: P,
    pub role: Option<Role>,
    pub groups: Vec<String>,
    pub password_hash: Option<String>,
    pub disabled: bool,
}

/// How a row relates to the tenant's existing members.
pub enum ImportMatch {
    /// No member has the row's email.
    New,
    /// The member was invited but has not joined, like the admin of an imported tenant. The row's
    /// password lets them sign in without the invitation.
    Invited(Box<Member>),
    /// SCIM created the member, who has no password. They get the row's password.
    Passwordless(Box<Member>),
    /// The member exists, and the row does not change them.
    Existing(Box<Member>),
}

impl ImportedUser {
    /// Whether importing this row adds a user who counts towards the tenant's limit.
    pub fn takes_a_seat(&self, import_match: &ImportMatch) -> bool {
        matches!(import_match, ImportMatch::New) && !self.disabled
    }
}

impl Admin {
    /// Validates a row, and adds its problems to `invalid`.
    pub fn check_imported_user(
        &self,
        row: ImportedUser<Person>,
        invalid: &mut Invalid,
    ) -> Option<ImportedUser> {
        let ImportedUser { person, role, groups, password_hash, disabled } = row;
        let person = self.records.check_person(person, invalid, "");
        let groups = invalid.check("groups", check_groups(groups));
        invalid.optional("password_hash", password_hash.as_deref().map(str::parse::<Hash>));
        Some(ImportedUser { person: person?, role, groups: groups?, password_hash, disabled })
    }

    /// The keys of the attributes that the config's claims read from a user.
    pub fn attribute_keys(&self) -> Vec<&str> {
        self.records.claims.attribute_keys()
    }

    /// Converts texts to a value of the attribute's type. Returns `None` if they do not fit it.
    pub fn parse_attribute(&self, key: &str, texts: &[String]) -> Option<serde_json::Value> {
        self.records.claims.parse_attribute(key, texts)
    }

    /// Locks the tenant, and returns it with the number of users that it may still add.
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

    /// Matches rows to existing members. Returns one result for each row, in the same order.
    pub async fn match_imported(
        &self,
        db: &impl Read,
        tenant: TenantId,
        users: &[&ImportedUser],
    ) -> Result<Vec<ImportMatch>> {
        let emails: Vec<_> = users.iter().map(|user| user.person.email.to_string()).collect();
        let mut members_by_email: HashMap<_, _> =
            members::store::find_by_emails_or_usernames(db, tenant, &emails)
                .await?
                .into_iter()
                .collect();
        let ids: Vec<_> = members_by_email.values().map(|member| member.account_id).collect();
        let without_password = accounts::store::without_password(db, tenant, &ids).await?;

        let import_match = |user: &&ImportedUser| {
            let Some(member) = members_by_email.remove(user.person.email.as_str()) else {
                return ImportMatch::New;
            };
            let can_sign_in = user.password_hash.is_some() && !user.disabled;
            if can_sign_in && member.status() == MemberStatus::Invited {
                ImportMatch::Invited(member.into())
            } else if can_sign_in && without_password.contains(&member.account_id) {
                ImportMatch::Passwordless(member.into())
            } else {
                ImportMatch::Existing(member.into())
            }
        };
        Ok(users.iter().map(import_match).collect())
    }

    /// Imports a batch of rows. If `invite` is set, users who have neither a password nor an open
    /// invitation are invited.
    pub async fn import_users(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        users: Vec<(&ImportedUser, ImportMatch)>,
        invite: bool,
    ) -> Result<()> {
        accounts::store::insert_directory(tx, DirectoryId::of(tenant.id)).await?;
        let mut group_names = BTreeSet::new();
        let mut known_groups = groups::GroupNames::of(tx, tenant.id).await?;
        for (user, import_match) in users {
            let groups = known_groups.canonicalize(&user.groups);
            let member = match import_match {
                ImportMatch::Existing(member) => *member,
                ImportMatch::Passwordless(member) => {
                    let user_id = member.account_id;
                    let hash = user.password_hash.as_deref();
                    accounts::store::set_first_password(tx, user_id, hash).await?;
                    let event = PasswordSet { tenant_id: Some(tenant.id), user_id };
                    tx.record(&Actor::System, event).await?;
                    *member
                }
                ImportMatch::New => create_member(tx, tenant.id, user, groups, None).await?,
                ImportMatch::Invited(invited) => {
                    create_member(tx, tenant.id, user, groups, Some(*invited)).await?
                }
            };
            if invite && invitations::is_needed(tx, &member).await? {
                invitations::send(&self.cx, tx, &Actor::System, tenant, &member).await?;
            }
            group_names.extend(member.groups.0);
        }
        groups::ensure(tx, &Actor::System, tenant.id, &Vec::from_iter(group_names)).await
    }
}

/// Creates the account and the member for a row. If the row matches an `invited` member, the new
/// member replaces them, and keeps their name and groups where the row has none.
async fn create_member(
    tx: &mut Tx,
    tenant_id: TenantId,
    user: &ImportedUser,
    groups: Vec<String>,
    invited: Option<Member>,
) -> Result<Member> {
    // The invited member may have a shared account, whose password one tenant's import must not
    // set. So that member is removed, and gets a new account.
    if let Some(invited) = &invited {
        remove_member(tx, &Actor::System, invited).await?;
    }
    let email = &user.person.email;
    let hash = user.password_hash.as_deref();
    let account = accounts::store::insert_imported(tx, tenant_id, email, hash).await?;

    // Roles sort with the most privileged first, so an invited admin stays an admin.
    let role = user.role.into_iter().chain(invited.as_ref().map(|invited| invited.role)).min();
    let mut member = Member {
        groups: Json(groups),
        accepted: hash.is_some(),
        disabled: user.disabled,
        ..user.person.as_member(tenant_id, &account, role.unwrap_or_default(), tx.now())
    };
    if let Some(invited) = invited {
        member.name = member.name.or(invited.name);
        if user.groups.is_empty() {
            member.groups = invited.groups;
        }
    }
    members::store::insert(tx, &member).await?;
    let created =
        UserCreated { tenant_id, user_id: account.id, email: account.email, role: member.role };
    tx.record(&Actor::System, created).await?;
    Ok(member)
}
