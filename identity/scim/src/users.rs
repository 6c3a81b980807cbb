//! Members as SCIM users.

use std::collections::BTreeSet;

use foundation::ErrorCode;
use foundation::db::Tx;
use foundation::i18n::Locale;
use foundation::{AccountId, Email, Error, Result, Role, text};
use identity_records::events::UserUpdated;
use identity_records::members::rules::lock_onboarded_tenant;
use identity_records::members::scim_users::{User, UserLookup};
use identity_records::members::{Member, scim_users};
use identity_records::{accounts, groups, members};
use serde_json::{Value, json};
use tenants::Tenant;
use uuid::Uuid;

use crate::schema::{ENTERPRISE, USER};
use crate::search::{Results, Search};
use crate::{Change, ScimRequest, items, patch, refusal};

const MAX_DOCUMENT_BYTES: usize = 64 * 1024;
const MAX_KEY_CHARS: usize = 254;

pub fn key(document: &Value, name: &str) -> Result<Option<String>> {
    let checked = document[name].as_str().map(|given| text::validate_line(given, MAX_KEY_CHARS));
    checked
        .transpose()
        .map_err(|why| refusal(ErrorCode::ScimInvalidValue, format!("{name} {why}.")))
}

/// The primary one, else that for work, else the first, else a user name that is one.
fn address(document: &Value) -> Result<Option<Email>> {
    let all = items(&document["emails"]).iter().filter(|item| item["value"].is_string());
    let chosen = all.min_by_key(|item| (item["primary"] != true, item["type"] != "work"));
    match chosen.and_then(|item| item["value"].as_str()) {
        Some(given) => given
            .parse()
            .map(Some)
            .map_err(|why| refusal(ErrorCode::ScimInvalidValue, format!("emails.value {why}."))),
        None => Ok(document["userName"].as_str().and_then(|name| name.parse().ok())),
    }
}

fn name(document: &Value) -> Result<Option<String>> {
    let parts =
        ["givenName", "familyName"].map(|part| document["name"][part].as_str().unwrap_or_default());
    let (joined, given) =
        (parts.join(" "), [&document["displayName"], &document["name"]["formatted"]]);
    let mut names = given.into_iter().filter_map(Value::as_str).chain([joined.as_str()]);
    let name = names.find(|name| !name.trim().is_empty()).map(text::validate_name);
    name.transpose().map_err(|why| refusal(ErrorCode::ScimInvalidValue, format!("The name {why}.")))
}

fn state_activity(document: &mut Value, unless_given: bool) {
    if document["active"].is_null() {
        document["active"] = unless_given.into();
    }
}

fn role(document: &Value) -> Option<Role> {
    let of = |item: &Value| {
        let text = item["value"].as_str()?;
        // Some providers send the whole role as JSON in `value`.
        let inner = || text.parse::<Value>().ok()?["value"].as_str()?.parse().ok();
        text.parse().ok().or_else(inner)
    };
    items(&document["roles"]).iter().filter_map(of).min()
}

impl ScimRequest<'_> {
    async fn render_users(&self, users: Vec<User>) -> Result<Vec<Value>> {
        let names: BTreeSet<_> =
            users.iter().flat_map(|user| user.member.groups.0.clone()).collect();
        let groups =
            groups::store::find_by_names(&self.scim.cx.db, self.tenant, &Vec::from_iter(names))
                .await?;
        let groups: std::collections::HashMap<_, _> =
            groups.iter().map(|group| (&group.name, group.id)).collect();
        let render = |user: User| {
            let (mut document, Member { account_id: id, created_at, .. }) =
                (writable(&user), &user.member);
            let own = user.member.groups.iter().filter_map(|name| {
                let id = groups.get(name)?;
                Some(json!({"value": id, "$ref": self.url(&format!("/Groups/{id}")),
                    "display": name}))
            });
            document["groups"] = own.collect();
            document["id"] = id.to_string().into();
            document["meta"] = self.meta("User", id, *created_at, user.updated_at);
            document
        };
        Ok(users.into_iter().map(render).collect())
    }

    async fn existing(&self, db: &impl foundation::db::Read, id: Uuid) -> Result<User> {
        let found =
            scim_users::find(db, self.tenant, UserLookup { id: Some(id), ..UserLookup::default() })
                .await?;
        found.ok_or_else(|| Error::not_found("user"))
    }

    pub async fn user(&self, id: Uuid) -> Result<Value> {
        let user = self.existing(&self.scim.cx.db, id).await?;
        Ok(self.render_users(vec![user]).await?.pop().unwrap_or_default())
    }

    pub async fn find_users(&self, search: &Search, results: &mut Results) -> Result<()> {
        let db = &self.scim.cx.db;
        if search.filter.is_none() {
            let (skip, room) = results.window();
            let (total, page) = scim_users::page(db, self.tenant, skip, room).await?;
            results.total += total;
            let page = self.render_users(page).await?;
            results.page.extend(page.into_iter().map(|user| search.projection.apply(user)));
            return Ok(());
        }
        let mut lookup = UserLookup {
            id: search.demands("id").map(|id| id.parse().unwrap_or_default()),
            username: search.demands("userName"),
            external_id: search.demands("externalId"),
            email: search.demands("emails.value"),
            after: None,
        };
        loop {
            let users = scim_users::users(db, self.tenant, &lookup).await?;
            let last = users.get(scim_users::SCAN_BY - 1).map(|user| &user.member);
            lookup.after = last.map(|member| (member.created_at, member.account_id));
            for user in self.render_users(users).await? {
                if search.matches(&user) && results.takes_next() {
                    results.page.push(search.projection.apply(user));
                }
            }
            if lookup.after.is_none() {
                return Ok(());
            }
        }
    }

    /// A member with the address, whom SCIM does not know yet, is taken over instead.
    pub async fn create_user(&self, mut document: Value) -> Result<Uuid> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let id = AccountId::random();
        let username = self.free_username(&tx, id, &document).await?;
        if let Some(email) = address(&document)?
            && let Some(member) = members::store::find_by_email(&tx, tenant.id, &email).await?
            && let user @ User { document: None, .. } =
                self.existing(&tx, member.account_id.0).await?
        {
            state_activity(&mut document, !member.disabled);
            self.update(&mut tx, &tenant, user, document).await?;
            return tx.commit().await.map(|()| member.account_id.0);
        }
        state_activity(&mut document, true);
        let account = accounts::store::insert_federated(&mut tx, tenant.id, id, &username).await?;
        let member = Member { accepted: true, ..Member::new(tenant.id, &account, tx.now()) };
        let member = self.applied(&mut tx, member, &Value::Null, &document).await?;
        members::add(&mut tx, &self.actor, &member).await?;
        if !member.disabled {
            self.scim.records.require_seats(&tx, &tenant).await?;
        }
        scim_users::save(&mut tx, &member, &document).await?;
        tx.commit().await.map(|()| id.0)
    }

    pub async fn change_user(&self, id: Uuid, change: Change) -> Result<()> {
        let mut tx = self.scim.cx.db.begin().await?;
        let (tenant, _) = lock_onboarded_tenant(&mut tx, self.tenant).await?;
        let user = self.existing(&tx, id).await?;
        let document = match change {
            Change::Patch(operations) => patch::apply(&USER, writable(&user), &operations)?,
            Change::Replace(mut document) => {
                state_activity(&mut document, !user.member.disabled);
                document
            }
        };
        self.update(&mut tx, &tenant, user, document).await?;
        tx.commit().await
    }

    async fn update(
        &self,
        tx: &mut Tx,
        tenant: &Tenant,
        user: User,
        document: Value,
    ) -> Result<()> {
        let member = self.applied(tx, user.member.clone(), &writable(&user), &document).await?;
        if member != user.member {
            self.scim.admin.save_member(tx, &self.actor, tenant, &user.member, &member).await?;
        } else if document != writable(&user) {
            tx.record(&self.actor, UserUpdated::of(&member)).await?;
        }
        scim_users::save(tx, &member, &document).await
    }

    async fn free_username(&self, tx: &Tx, id: AccountId, document: &Value) -> Result<String> {
        let wanted = key(document, "userName")?.unwrap_or_default().to_lowercase();
        match members::store::free_username(tx, self.tenant, id, &wanted).await? == wanted {
            true => Ok(wanted),
            false => Err(refusal(ErrorCode::ScimUniqueness, "Another user has this userName.")),
        }
    }

    /// The member as `document` has them. An account that other tenants share keeps its address.
    async fn applied(
        &self,
        tx: &mut Tx,
        mut member: Member,
        before: &Value,
        document: &Value,
    ) -> Result<Member> {
        if document.to_string().len() > MAX_DOCUMENT_BYTES {
            return Err(refusal(ErrorCode::ScimInvalidValue, "A user may take at most 64 KiB."));
        }
        key(document, "externalId")?;
        member.username = self.free_username(tx, member.account_id, document).await?;
        let (account, email) =
            (accounts::store::lock(tx, member.account_id).await?, address(document)?);
        if let Some(account) = account.filter(|account| !account.is_shared()) {
            if let Some(email) = email.as_ref().filter(|new| member.email.as_ref() != Some(new))
                && !before.is_null()
                // Nothing may stand in the way of a deactivation.
                && document["active"] != false
                && members::store::find_by_email(tx, self.tenant, email).await?.is_some()
            {
                return Err(refusal(ErrorCode::ScimUniqueness, "Another user has this address."));
            }
            accounts::store::change_email(tx, &account, email.as_ref(), &member.username).await?;
            (member.email, member.email_disputed) = (email, false);
        }
        let language = document["preferredLanguage"].as_str().or(document["locale"].as_str());
        let locale = language.and_then(|tag| Locale::negotiate(&tag.replace('_', "-")));
        member.locale = locale.unwrap_or(member.locale);
        member.name = name(document)?;
        // Leaving it out must not let a deactivated user back in.
        member.disabled = document["active"].as_bool().map_or(member.disabled, |active| !active);
        // A role that was given here stays until the provider has one to say, or takes its own
        // back.
        member.role = role(document).or(role(before).map(|_| Role::User)).unwrap_or(member.role);
        let in_extension = "employeeNumber costCenter organization division department".split(' ');
        for name in in_extension.chain(["title", "userType"]) {
            let [was, is] = [before, document]
                .map(|side| side[ENTERPRISE][name].as_str().or(side[name].as_str()));
            let texts: Vec<_> = is.into_iter().map(str::to_owned).collect();
            match self
                .scim
                .records
                .claims
                .parse_attribute(name, &texts)
                .filter(|_| was.or(is).is_some())
            {
                Some(Value::Null) => drop(member.attributes.remove(name)),
                Some(value) => drop(member.attributes.insert(name.to_owned(), value)),
                None => {}
            }
        }
        Ok(member)
    }
}
/// What can be written. Whether they are disabled is the member's to say.
fn writable(user: &User) -> Value {
    let Member { username, name, email, disabled, .. } = &user.member;
    let unmanaged = || {
        let emails =
            email.iter().map(|email| json!({"value": email, "type": "work", "primary": true}));
        json!({"userName": username, "displayName": name, "emails": emails.collect::<Value>(),
                "active": true})
    };
    let mut document = user.document.as_ref().map_or_else(unmanaged, |stored| stored.0.clone());
    if !document["active"].is_null() {
        document["active"] = (!disabled).into();
    }
    document
}
