//! Presents a tenant's members as SCIM users, and applies SCIM's changes to them.
//!
//! Every member is a SCIM user. Once SCIM has written a user, the provider's whole document is
//! stored beside the member, so that attributes which Tenantry does not use are returned as they
//! were sent. For any other member, a document is built from the member's fields.

use std::collections::{BTreeSet, HashMap};

use foundation::db::{Read, Tx};
use foundation::i18n::Locale;
use foundation::{AccountId, Email, Error, ErrorCode, Result, Role, text};
use identity_records::events::UserUpdated;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::members::scim_store::{User, UserLookup};
use identity_records::members::{Member, scim_store};
use identity_records::{accounts, groups, members};
use serde_json::{Value, json};
use tenants::Tenant;
use uuid::Uuid;

use crate::schema::{ENTERPRISE_URN, USER};
use crate::search::{Results, Search};
use crate::{Change, ScimRequest, items, patch, scim_error};

const MAX_DOCUMENT_BYTES: usize = 64 * 1024;
const MAX_IDENTIFIER_CHARS: usize = 254;
/// The SCIM attributes that are copied to the member's attributes, if a claim in the config reads
/// an attribute of the same name.
const CLAIM_ATTRIBUTES: [&str; 7] =
    ["employeeNumber", "costCenter", "organization", "division", "department", "title", "userType"];

/// Validates and returns an identifying attribute, such as `userName` or `externalId`.
pub fn identifier(document: &Value, name: &str) -> Result<Option<String>> {
    let checked =
        document[name].as_str().map(|given| text::validate_line(given, MAX_IDENTIFIER_CHARS));
    checked
        .transpose()
        .map_err(|problem| scim_error(ErrorCode::ScimInvalidValue, format!("{name} {problem}.")))
}

/// Chooses the user's email: the primary one, or else the work one, or else the first. If there
/// is none, `userName` is used if it is an email.
fn email_of(document: &Value) -> Result<Option<Email>> {
    let emails = items(&document["emails"]).iter().filter(|item| item["value"].is_string());
    let chosen = emails.min_by_key(|item| (item["primary"] != true, item["type"] != "work"));
    let Some(email) = chosen.and_then(|item| item["value"].as_str()) else {
        return Ok(document["userName"].as_str().and_then(|name| name.parse().ok()));
    };
    let email = email.parse().map_err(|problem| {
        scim_error(ErrorCode::ScimInvalidValue, format!("emails.value {problem}."))
    })?;
    Ok(Some(email))
}

/// Chooses the user's name: `displayName`, or else `name.formatted`, or else the given name and
/// the family name.
fn name_of(document: &Value) -> Result<Option<String>> {
    let parts =
        ["givenName", "familyName"].map(|part| document["name"][part].as_str().unwrap_or_default());
    let joined = parts.join(" ");
    let candidates =
        [document["displayName"].as_str(), document["name"]["formatted"].as_str(), Some(&joined)];
    let name = candidates.into_iter().flatten().find(|name| !name.trim().is_empty());
    let name = name.map(text::validate_name).transpose();
    name.map_err(|problem| scim_error(ErrorCode::ScimInvalidValue, format!("The name {problem}.")))
}

/// Returns the most privileged of the document's `roles` that is a role of Tenantry.
fn role_of(document: &Value) -> Option<Role> {
    let parse = |item: &Value| {
        let text = item["value"].as_str()?;
        // Some providers put the whole role object in `value`, as a JSON string.
        let nested = || text.parse::<Value>().ok()?["value"].as_str()?.parse().ok();
        text.parse().ok().or_else(nested)
    };
    items(&document["roles"]).iter().filter_map(parse).min()
}

fn set_active_if_missing(document: &mut Value, active: bool) {
    if document["active"].is_null() {
        document["active"] = active.into();
    }
}

impl ScimRequest<'_> {
    /// Returns the users' full documents, with the read-only `id`, `groups` and `meta`.
    async fn render_users(&self, users: Vec<User>) -> Result<Vec<Value>> {
        let names: BTreeSet<_> =
            users.iter().flat_map(|user| user.member.groups.0.clone()).collect();
        let groups =
            groups::store::find_by_names(&self.scim.cx.db, self.tenant, &Vec::from_iter(names))
                .await?;
        let group_ids: HashMap<_, _> = groups.iter().map(|group| (&group.name, group.id)).collect();
        let render = |user: User| {
            let mut document = writable_document(&user);
            let Member { account_id: id, created_at, .. } = &user.member;
            let memberships = user.member.groups.iter().filter_map(|name| {
                let id = group_ids.get(name)?;
                let url = self.url(&format!("/Groups/{id}"));
                Some(json!({"value": id, "$ref": url, "display": name}))
            });
            document["groups"] = memberships.collect();
            document["id"] = id.to_string().into();
            document["meta"] = self.meta("User", id, *created_at, user.updated_at);
            document
        };
        Ok(users.into_iter().map(render).collect())
    }

    async fn get_user(&self, db: &impl Read, id: Uuid) -> Result<User> {
        let lookup = UserLookup { id: Some(id), ..UserLookup::default() };
        let user = scim_store::find(db, self.tenant, lookup).await?;
        user.ok_or_else(|| Error::not_found("user"))
    }

    pub async fn user(&self, id: Uuid) -> Result<Value> {
        let user = self.get_user(&self.scim.cx.db, id).await?;
        Ok(self.render_users(vec![user]).await?.pop().unwrap_or_default())
    }

    /// Adds the users that match `search` to `results`.
    pub async fn find_users(&self, search: &Search, results: &mut Results) -> Result<()> {
        let db = &self.scim.cx.db;
        if search.filter.is_none() {
            let (skip, room) = results.window();
            let (total, page) = scim_store::page(db, self.tenant, skip, room).await?;
            results.total += total;
            let page = self.render_users(page).await?;
            results.page.extend(page.into_iter().map(|user| search.projection.apply(user)));
            return Ok(());
        }

        // SQL narrows the candidates, and the whole filter is then applied to them in batches.
        // An id that is not a UUID becomes the nil UUID, which matches nobody.
        let mut lookup = UserLookup {
            id: search.required_value("id").map(|id| id.parse().unwrap_or_default()),
            username: search.required_value("userName"),
            external_id: search.required_value("externalId"),
            email: search.required_value("emails.value"),
            after: None,
        };
        loop {
            let users = scim_store::users(db, self.tenant, &lookup).await?;
            // Only a full batch can be followed by another.
            let last = users.get(scim_store::BATCH_SIZE - 1).map(|user| &user.member);
            lookup.after = last.map(|member| (member.created_at, member.account_id));
            for user in self.render_users(users).await? {
                if search.matches(&user) && results.count_match() {
                    results.page.push(search.projection.apply(user));
                }
            }
            if lookup.after.is_none() {
                return Ok(());
            }
        }
    }

    /// Creates a user, and returns their id. If a member has the same email and SCIM has never
    /// written them, that member is updated instead.
    pub async fn create_user(&self, mut document: Value) -> Result<Uuid> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let id = AccountId::random();
        let username = self.unique_username(&tx, id, &document).await?;
        if let Some(email) = email_of(&document)?
            && let Some(member) = members::store::find_by_email(&tx, tenant.id, &email).await?
            && let user @ User { document: None, .. } =
                self.get_user(&tx, member.account_id.0).await?
        {
            set_active_if_missing(&mut document, !member.disabled);
            self.update(&mut tx, &tenant, user, document).await?;
            tx.commit().await?;
            return Ok(member.account_id.0);
        }

        set_active_if_missing(&mut document, true);
        let account = accounts::store::insert_federated(&mut tx, tenant.id, id, &username).await?;
        let member = Member { accepted: true, ..Member::new(tenant.id, &account, tx.now()) };
        let member = self.apply_document(&mut tx, member, &Value::Null, &document).await?;
        members::add(&mut tx, &self.actor, &member).await?;
        if !member.disabled {
            self.scim.records.require_seats(&tx, &tenant).await?;
        }
        scim_store::save(&mut tx, &member, &document).await?;
        tx.commit().await?;
        Ok(id.0)
    }

    pub async fn change_user(&self, id: Uuid, change: Change) -> Result<()> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let user = self.get_user(&tx, id).await?;
        let document = match change {
            Change::Patch(operations) => {
                patch::apply(&USER, writable_document(&user), &operations)?
            }
            Change::Replace(mut document) => {
                set_active_if_missing(&mut document, !user.member.disabled);
                document
            }
        };
        self.update(&mut tx, &tenant, user, document).await?;
        tx.commit().await
    }

    /// Saves a user's new document, and records an event if anything changed.
    async fn update(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        user: User,
        document: Value,
    ) -> Result<()> {
        let before = writable_document(&user);
        let member = self.apply_document(tx, user.member.clone(), &before, &document).await?;
        if member != user.member {
            self.scim.admin.save_member(tx, &self.actor, tenant, &user.member, &member).await?;
        } else if document != before {
            tx.record(&self.actor, UserUpdated::of(&member)).await?;
        }
        scim_store::save(tx, &member, &document).await
    }

    /// Returns the document's `userName` in lower case, unless a user other than `id` has it.
    async fn unique_username(&self, tx: &Tx, id: AccountId, document: &Value) -> Result<String> {
        let requested = identifier(document, "userName")?.unwrap_or_default().to_lowercase();
        let available = members::store::free_username(tx, self.tenant, id, &requested).await?;
        if available != requested {
            return Err(scim_error(ErrorCode::ScimUniqueness, "Another user has this userName."));
        }
        Ok(requested)
    }

    /// Returns `member` with the values of `document`, for the caller to save. `before` is the
    /// previous document, or null for a new user.
    async fn apply_document(
        &self,
        tx: &mut Tx,
        mut member: Member,
        before: &Value,
        document: &Value,
    ) -> Result<Member> {
        if document.to_string().len() > MAX_DOCUMENT_BYTES {
            return Err(scim_error(ErrorCode::ScimInvalidValue, "A user may take at most 64 KiB."));
        }
        identifier(document, "externalId")?;
        member.username = self.unique_username(tx, member.account_id, document).await?;
        self.apply_email(tx, &mut member, before, document).await?;

        let language = document["preferredLanguage"].as_str().or(document["locale"].as_str());
        let locale = language.and_then(|tag| Locale::negotiate(&tag.replace('_', "-")));
        member.locale = locale.unwrap_or(member.locale);
        member.name = name_of(document)?;

        // A document without `active` must not enable a disabled user.
        if let Some(active) = document["active"].as_bool() {
            member.disabled = !active;
        }
        // A role that was assigned in Tenantry is kept, unless the provider sends a role or
        // removes one that it sent before.
        if let Some(role) = role_of(document) {
            member.role = role;
        } else if role_of(before).is_some() {
            member.role = Role::User;
        }
        self.apply_claim_attributes(&mut member, before, document);
        Ok(member)
    }

    /// Changes the email of the member and of their account. A shared account keeps its email,
    /// because other tenants rely on it.
    async fn apply_email(
        &self,
        tx: &mut Tx,
        member: &mut Member,
        before: &Value,
        document: &Value,
    ) -> Result<()> {
        let account = accounts::store::lock(tx, member.account_id).await?;
        let email = email_of(document)?;
        let Some(account) = account.filter(|account| !account.is_shared()) else { return Ok(()) };

        let is_new_user = before.is_null();
        // A deactivation must succeed even if its email conflicts with another user's.
        let is_deactivation = document["active"] == false;
        if let Some(new_email) = email.as_ref().filter(|new| member.email.as_ref() != Some(new))
            && !is_new_user
            && !is_deactivation
            && members::store::find_by_email(tx, self.tenant, new_email).await?.is_some()
        {
            return Err(scim_error(ErrorCode::ScimUniqueness, "Another user has this address."));
        }
        accounts::store::change_email(tx, &account, email.as_ref(), &member.username).await?;
        member.email = email;
        member.email_disputed = false;
        Ok(())
    }

    /// Copies [`CLAIM_ATTRIBUTES`] to the member. One that is in neither document is left alone,
    /// so that a value which an admin has set is kept.
    fn apply_claim_attributes(&self, member: &mut Member, before: &Value, document: &Value) {
        for name in CLAIM_ATTRIBUTES {
            let new_text = claim_attribute(document, name);
            if new_text.is_none() && claim_attribute(before, name).is_none() {
                continue;
            }
            let texts: Vec<_> = new_text.into_iter().map(str::to_owned).collect();
            let Some(value) = self.scim.records.claims.parse_attribute(name, &texts) else {
                continue;
            };
            if value.is_null() {
                member.attributes.remove(name);
            } else {
                member.attributes.insert(name.to_owned(), value);
            }
        }
    }
}

/// Reads an attribute from the enterprise extension, or else from the core schema.
fn claim_attribute<'a>(document: &'a Value, name: &str) -> Option<&'a str> {
    document[ENTERPRISE_URN][name].as_str().or(document[name].as_str())
}
/// Returns the attributes of a user that a client can write. `active` comes from the member and not
/// from the stored document, because an admin can also disable or enable the user.
fn writable_document(user: &User) -> Value {
    let Member { username, name, email, disabled, .. } = &user.member;
    let from_member = || {
        let emails =
            email.iter().map(|email| json!({"value": email, "type": "work", "primary": true}));
        json!({
            "userName": username,
            "displayName": name,
            "emails": emails.collect::<Value>(),
            "active": true,
        })
    };
    let mut document = user.document.as_ref().map_or_else(from_member, |stored| stored.0.clone());
    if !document["active"].is_null() {
        document["active"] = (!disabled).into();
    }
    document
}
