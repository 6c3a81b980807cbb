//! A tenant's groups as SCIM groups.

use std::collections::BTreeSet;

use foundation::ErrorCode;
use foundation::db::{Json, Read, Tx};
use foundation::{AccountId, Error, Result, text};
use identity_records::events::GroupRenamed;
use identity_records::groups::Group;
use identity_records::members::Member;
use identity_records::members::requests::check_groups;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::{groups, members};
use serde_json::{Value, json};
use tenants::Tenant;
use uuid::Uuid;

use crate::patch::{Operation, Verb};
use crate::schema::GROUP;
use crate::search::{Projection, Results, Search};
use crate::{Change, ScimRequest, items, patch, refusal, users};

/// The only members that the operations can affect, if they name them all.
fn named_members(operations: &[Operation]) -> Option<BTreeSet<AccountId>> {
    let mut named = BTreeSet::new();
    for Operation { verb, target, value } in operations {
        match (&target.filter, target.part, verb) {
            _ if target.path[0].name != "members" => {}
            (Some(filter), None, Verb::Remove) => {
                named.extend(filter.demands("value")?.parse::<AccountId>())
            }
            (None, None, Verb::Add | Verb::Remove) if !value.is_null() => {
                named.extend(ids(&target.path[0].read(value).ok()?).filter_map(Result::ok));
            }
            _ => return None,
        }
    }
    Some(named)
}

fn ids(members: &Value) -> impl Iterator<Item = Result<AccountId>> {
    let ids = items(members).iter().map(|item| item["value"].as_str().unwrap_or_default());
    ids.map(|id| id.parse().map_err(|_| no_user(id)))
}

fn no_user(id: &str) -> Error {
    refusal(ErrorCode::ScimInvalidValue, format!("members: there is no user with the id `{id}`."))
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
        let members = match with_members {
            true => members::store::in_group(&self.scim.cx.db, self.tenant, &group.name).await?,
            false => Vec::new(),
        };
        Ok(self.render_group(group, &members))
    }

    async fn existing_group(&self, db: &impl Read, id: Uuid) -> Result<Group> {
        groups::store::list_all(db, self.tenant, Some(id))
            .await?
            .pop()
            .ok_or_else(|| Error::not_found("group"))
    }

    pub async fn group(&self, id: Uuid, projection: &Projection) -> Result<Value> {
        let group = self.existing_group(&self.scim.cx.db, id).await?;
        self.load_group(&group, projection.wants("members")).await
    }

    pub async fn find_groups(&self, search: &Search, results: &mut Results) -> Result<()> {
        let (db, id) =
            (&self.scim.cx.db, search.demands("id").map(|id| id.parse().unwrap_or_default()));
        let mut groups = groups::store::list_all(db, self.tenant, id).await?;
        if let Some(user) = search.demands("members.value") {
            let member =
                members::store::find(db, self.tenant, AccountId(user.parse().unwrap_or_default()))
                    .await?;
            groups.retain(|group| member.as_ref().is_some_and(|m| m.groups.contains(&group.name)));
        }
        let by_members = search.filter.as_ref().is_some_and(|filter| filter.mentions("members"));
        for group in groups {
            if search.matches(&self.load_group(&group, by_members).await?) && results.takes_next() {
                let whole = self.load_group(&group, search.projection.wants("members")).await?;
                results.page.push(search.projection.apply(whole));
            }
        }
        Ok(())
    }

    async fn free_name(&self, tx: &Tx, own: Option<&Group>, document: &Value) -> Result<String> {
        let name = text::validate_name(document["displayName"].as_str().unwrap_or_default());
        let name = name
            .map_err(|why| refusal(ErrorCode::ScimInvalidValue, format!("displayName {why}.")))?;
        if own.is_some_and(|own| own.name == name) {
            return Ok(name);
        }
        let (all, folded) =
            (groups::store::list_all(tx, self.tenant, None).await?, name.to_lowercase());
        let mut others = all.iter().filter(|group| own.is_none_or(|own| own.id != group.id));
        match others.any(|group| group.name.to_lowercase() == folded) {
            true => Err(refusal(ErrorCode::ScimUniqueness, "Another group has this displayName.")),
            false => Ok(name),
        }
    }

    pub async fn create_group(&self, document: Value) -> Result<Uuid> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let name = [self.free_name(&tx, None, &document).await?];
        groups::ensure(&mut tx, &self.actor, tenant.id, &name).await?;
        let group = groups::store::find_by_names(&tx, tenant.id, &name).await?.pop();
        let group = group.ok_or_else(|| Error::not_found("group"))?;
        self.write_group(&mut tx, &tenant, &group, &[], &document).await?;
        tx.commit().await.map(|()| group.id)
    }

    pub async fn change_group(&self, id: Uuid, change: Change) -> Result<()> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let group = self.existing_group(&tx, id).await?;
        let named =
            if let Change::Patch(operations) = &change { named_members(operations) } else { None };
        let mut before = Vec::new();
        for id in named.iter().flatten() {
            let member = members::store::find(&tx, tenant.id, *id).await?;
            before.extend(member.filter(|member| member.groups.contains(&group.name)));
        }
        if named.is_none() {
            before = members::store::in_group(&tx, tenant.id, &group.name).await?;
        }
        let document = match change {
            Change::Patch(operations) => {
                patch::apply(&GROUP, self.render_group(&group, &before), &operations)?
            }
            Change::Replace(document) => document,
        };
        self.write_group(&mut tx, &tenant, &group, &before, &document).await?;
        tx.commit().await
    }

    /// Members that are neither in `before` nor in the document stay.
    async fn write_group(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        group: &Group,
        before: &[Member],
        document: &Value,
    ) -> Result<()> {
        let name = self.free_name(tx, Some(group), document).await?;
        groups::store::save(tx, group.id, &name, users::key(document, "externalId")?.as_deref())
            .await?;
        let regrouped = |member: &Member, without: &str, with: Option<&String>| {
            let kept = member.groups.iter().filter(|other| *other != without).chain(with);
            let wrong = |why| {
                refusal(
                    ErrorCode::ScimInvalidValue,
                    format!("The groups of {} {why}.", member.username),
                )
            };
            check_groups(kept.cloned().collect())
                .map(|all| Member { groups: Json(all), ..member.clone() })
                .map_err(wrong)
        };
        if name != group.name {
            for member in members::store::in_group(tx, tenant.id, &group.name).await? {
                members::store::save(tx, &regrouped(&member, &group.name, Some(&name))?).await?;
            }
            let (name, from) = (name.clone(), group.name.clone());
            tx.record(&self.actor, GroupRenamed { tenant_id: tenant.id, name, from }).await?;
        }
        let wanted = ids(&document["members"]).collect::<Result<BTreeSet<_>>>()?;
        for id in
            wanted.symmetric_difference(&before.iter().map(|member| member.account_id).collect())
        {
            let member = members::store::find(tx, tenant.id, *id).await?;
            let member = member.ok_or_else(|| no_user(&id.to_string()))?;
            let changed = regrouped(&member, &name, Some(&name).filter(|_| wanted.contains(id)))?;
            self.scim.admin.save_member(tx, &self.actor, tenant, &member, &changed).await?;
        }
        Ok(())
    }
}
