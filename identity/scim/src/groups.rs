//! Presents a tenant's groups as SCIM groups, and applies SCIM's changes to them.
//!
//! Each member stores the names of their groups. So changing a group's members, or renaming the
//! group, updates the member records.

use std::collections::BTreeSet;

use foundation::db::{Json, Read, Tx};
use foundation::{AccountId, Error, ErrorCode, Result, text};
use identity_records::events::GroupRenamed;
use identity_records::groups::Group;
use identity_records::members::Member;
use identity_records::members::requests::check_groups;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::{groups, members};
use serde_json::{Value, json};
use tenants::Tenant;
use uuid::Uuid;

use crate::patch::{Op, Operation};
use crate::schema::GROUP;
use crate::search::{Projection, Results, Search};
use crate::{Change, ScimRequest, items, patch, scim_error, users};

/// The members of a group that a change can affect. Providers often add or remove one member at
/// a time, and a large group is not loaded for that.
enum AffectedMembers {
    Only(BTreeSet<AccountId>),
    All,
}

impl AffectedMembers {
    fn of(change: &Change) -> Self {
        let Change::Patch(operations) = change else { return Self::All };
        let mut ids = BTreeSet::new();
        for Operation { op, target, value } in operations {
            let attribute = target.path[0];
            if attribute.name != "members" {
                continue;
            }
            match (&target.filter, target.sub_attribute, op) {
                // The path is `members[value eq "ID"]`.
                (Some(filter), None, Op::Remove) => {
                    let Some(id) = filter.required_value("value") else { return Self::All };
                    ids.extend(id.parse::<AccountId>());
                }
                // The path is `members`, and the value lists them.
                (None, None, Op::Add | Op::Remove) if !value.is_null() => {
                    let Ok(listed) = attribute.normalize(value) else { return Self::All };
                    ids.extend(member_ids(&listed).filter_map(Result::ok));
                }
                _ => return Self::All,
            }
        }
        Self::Only(ids)
    }
}

/// Returns a copy of `member` that has left the group `leave`, and then joined the group `join`.
fn with_changed_group(member: &Member, leave: &str, join: Option<&String>) -> Result<Member> {
    let names = member.groups.iter().filter(|name| *name != leave).chain(join);
    let names = check_groups(names.cloned().collect()).map_err(|problem| {
        let detail = format!("The groups of {} {problem}.", member.username);
        scim_error(ErrorCode::ScimInvalidValue, detail)
    })?;
    Ok(Member { groups: Json(names), ..member.clone() })
}

fn member_ids(members: &Value) -> impl Iterator<Item = Result<AccountId>> {
    let ids = items(members).iter().map(|item| item["value"].as_str().unwrap_or_default());
    ids.map(|id| id.parse().map_err(|_| unknown_user_error(id)))
}

fn unknown_user_error(id: &str) -> Error {
    scim_error(
        ErrorCode::ScimInvalidValue,
        format!("members: there is no user with the id `{id}`."),
    )
}

impl ScimRequest<'_> {
    fn render_group(&self, group: &Group, members: &[Member]) -> Value {
        let members = members.iter().map(|Member { account_id: id, username, .. }| {
            json!({"value": id, "$ref": self.url(&format!("/Users/{id}")), "display": username})
        });
        json!({
            "id": group.id,
            "externalId": group.external_id,
            "displayName": group.name,
            "members": members.collect::<Value>(),
            "meta": self.meta("Group", group.id, group.created_at, group.updated_at),
        })
    }

    async fn load_group(&self, group: &Group, with_members: bool) -> Result<Value> {
        let members = if with_members {
            members::store::in_group(&self.scim.cx.db, self.tenant, &group.name).await?
        } else {
            Vec::new()
        };
        Ok(self.render_group(group, &members))
    }

    async fn get_group(&self, db: &impl Read, id: Uuid) -> Result<Group> {
        groups::store::list_all(db, self.tenant, Some(id))
            .await?
            .pop()
            .ok_or_else(|| Error::not_found("group"))
    }

    pub async fn group(&self, id: Uuid, projection: &Projection) -> Result<Value> {
        let group = self.get_group(&self.scim.cx.db, id).await?;
        self.load_group(&group, projection.includes("members")).await
    }

    /// Adds the groups that match `search` to `results`. A group's members are loaded only if the
    /// filter or the response needs them.
    pub async fn find_groups(&self, search: &Search, results: &mut Results) -> Result<()> {
        let db = &self.scim.cx.db;
        let id = search.required_value("id").map(|id| id.parse().unwrap_or_default());
        let mut groups = groups::store::list_all(db, self.tenant, id).await?;
        if let Some(user) = search.required_value("members.value") {
            let account = AccountId(user.parse().unwrap_or_default());
            let member = members::store::find(db, self.tenant, account).await?;
            groups.retain(|group| member.as_ref().is_some_and(|m| m.groups.contains(&group.name)));
        }

        let filter_needs_members =
            search.filter.as_ref().is_some_and(|filter| filter.mentions("members"));
        for group in groups {
            let candidate = self.load_group(&group, filter_needs_members).await?;
            if search.matches(&candidate) && results.count_match() {
                let document =
                    self.load_group(&group, search.projection.includes("members")).await?;
                results.page.push(search.projection.apply(document));
            }
        }
        Ok(())
    }

    /// Returns the document's `displayName`, unless another group has it in any letter case.
    /// `current` is the group that is being changed, if it exists already.
    async fn unique_name(
        &self,
        tx: &Tx,
        current: Option<&Group>,
        document: &Value,
    ) -> Result<String> {
        let name = text::validate_name(document["displayName"].as_str().unwrap_or_default());
        let name = name.map_err(|problem| {
            scim_error(ErrorCode::ScimInvalidValue, format!("displayName {problem}."))
        })?;
        if current.is_some_and(|current| current.name == name) {
            return Ok(name);
        }

        let groups = groups::store::list_all(tx, self.tenant, None).await?;
        let lowercase_name = name.to_lowercase();
        let mut others =
            groups.iter().filter(|group| current.is_none_or(|current| current.id != group.id));
        if others.any(|group| group.name.to_lowercase() == lowercase_name) {
            let detail = "Another group has this displayName.";
            return Err(scim_error(ErrorCode::ScimUniqueness, detail));
        }
        Ok(name)
    }

    pub async fn create_group(&self, document: Value) -> Result<Uuid> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let name = [self.unique_name(&tx, None, &document).await?];
        groups::ensure(&mut tx, &self.actor, tenant.id, &name).await?;
        let group = groups::store::find_by_names(&tx, tenant.id, &name).await?.pop();
        let group = group.ok_or_else(|| Error::not_found("group"))?;
        self.write_group(&mut tx, &tenant, &group, &[], &document).await?;
        tx.commit().await?;
        Ok(group.id)
    }

    pub async fn change_group(&self, id: Uuid, change: Change) -> Result<()> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let group = self.get_group(&tx, id).await?;
        let before = match AffectedMembers::of(&change) {
            AffectedMembers::All => members::store::in_group(&tx, tenant.id, &group.name).await?,
            AffectedMembers::Only(ids) => {
                let mut in_group = Vec::new();
                for id in ids {
                    let member = members::store::find(&tx, tenant.id, id).await?;
                    in_group.extend(member.filter(|member| member.groups.contains(&group.name)));
                }
                in_group
            }
        };
        let document = match change {
            Change::Patch(operations) => {
                patch::apply(&GROUP, self.render_group(&group, &before), &operations)?
            }
            Change::Replace(document) => document,
        };
        self.write_group(&mut tx, &tenant, &group, &before, &document).await?;
        tx.commit().await
    }

    /// Saves a group's name and members. Users who are only in `document` join, and users who are
    /// only in `before` leave. All others are unchanged, so `before` may be a subset of the group.
    async fn write_group(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        group: &Group,
        before: &[Member],
        document: &Value,
    ) -> Result<()> {
        let name = self.unique_name(tx, Some(group), document).await?;
        let external_id = users::identifier(document, "externalId")?;
        groups::store::save(tx, group.id, &name, external_id.as_deref()).await?;

        if name != group.name {
            for member in members::store::in_group(tx, tenant.id, &group.name).await? {
                let renamed = with_changed_group(&member, &group.name, Some(&name))?;
                members::store::save(tx, &renamed).await?;
            }
            let event =
                GroupRenamed { tenant_id: tenant.id, name: name.clone(), from: group.name.clone() };
            tx.record(&self.actor, event).await?;
        }

        let requested = member_ids(&document["members"]).collect::<Result<BTreeSet<_>>>()?;
        let previous: BTreeSet<_> = before.iter().map(|member| member.account_id).collect();
        for id in requested.symmetric_difference(&previous) {
            let member = members::store::find(tx, tenant.id, *id).await?;
            let member = member.ok_or_else(|| unknown_user_error(&id.to_string()))?;
            let join = requested.contains(id).then_some(&name);
            let changed = with_changed_group(&member, &name, join)?;
            self.scim.admin.save_member(tx, &self.actor, tenant, &member, &changed).await?;
        }
        Ok(())
    }
}
