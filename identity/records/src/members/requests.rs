//! What callers say about users, and the checks on it.

use foundation::db::Json;
use foundation::i18n::Locale;
use foundation::{DateTime, Email, Invalid, Role, TenantId, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Records;
use crate::accounts::Account;
use crate::members::Member;

pub const MAX_GROUPS: usize = 200;
/// With this much, a token still fits the 8 KiB that proxies allow a header.
pub const GROUP_BUDGET_BYTES: usize = 3000;
const MAX_GROUP_CHARS: usize = 200;

/// Someone to invite.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Person {
    pub email: String,
    pub name: Option<String>,
    /// The language of their mail; by default English.
    pub locale: Option<Locale>,
    /// Values for the claims that the config fills from the user.
    #[schema(value_type = Option<Object>)]
    pub attributes: Option<tenants::Metadata>,
}

/// A [`Person`] that has been checked.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invitee {
    pub email: Email,
    pub name: Option<String>,
    pub locale: Locale,
    pub attributes: tenants::Metadata,
}

impl Records {
    /// `prefix` goes before the name of each wrong field.
    pub fn check_person(
        &self,
        person: Person,
        invalid: &mut Invalid,
        prefix: &str,
    ) -> Option<Invitee> {
        let email = invalid.check(&format!("{prefix}email"), person.email.parse());
        let name = text::non_blank(&person.name).map(text::validate_name);
        let name = invalid.optional(&format!("{prefix}name"), name);
        self.claims.check_attributes(person.attributes.as_ref(), invalid, prefix);
        let (locale, attributes) =
            (person.locale.unwrap_or_default(), person.attributes.unwrap_or_default());
        Some(Invitee { email: email?, name, locale, attributes })
    }
}

impl Invitee {
    pub fn as_member(&self, of: TenantId, account: &Account, role: Role, now: DateTime) -> Member {
        let Self { name, locale, attributes, .. } = self.clone();
        Member { name, role, locale, attributes: Json(attributes), ..Member::new(of, account, now) }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    pub email: String,
    pub name: Option<String>,
    /// By default `tenant_user`.
    pub role: Option<Role>,
    pub groups: Option<Vec<String>>,
    /// Values for the claims that the config fills from the user.
    #[schema(value_type = Option<Object>)]
    pub attributes: Option<tenants::Metadata>,
    /// The language of their mail; by default English.
    pub locale: Option<Locale>,
    /// Instead of an invitation; the user must change it at first sign-in. It needs a tenant with
    /// its own directory, or a system admin and an address without an account.
    pub temporary_password: Option<String>,
}

/// What to change. A field that is absent stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UserChanges {
    /// An empty name removes it.
    pub name: Option<String>,
    pub role: Option<Role>,
    /// Replaces the user's groups.
    pub groups: Option<Vec<String>>,
    /// Replaces the user's attributes.
    #[schema(value_type = Option<Object>)]
    pub attributes: Option<tenants::Metadata>,
    pub locale: Option<Locale>,
    /// Disabling ends the user's tokens for this tenant.
    pub disabled: Option<bool>,
}

pub fn check_groups(groups: Vec<String>) -> Result<Vec<String>, String> {
    if groups.len() > MAX_GROUPS {
        return Err(format!("must be at most {MAX_GROUPS} groups"));
    }
    let mut names = Vec::new();
    for group in groups {
        let name =
            text::validate_line(&group, MAX_GROUP_CHARS).map_err(|why| format!("a name {why}"))?;
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if group_bytes(&names) > GROUP_BUDGET_BYTES {
        return Err(format!("must take at most {GROUP_BUDGET_BYTES} bytes of a token"));
    }
    Ok(names)
}

/// Each name has its quotes and a comma.
pub(crate) fn group_bytes(names: &[String]) -> usize {
    names.iter().map(|name| name.len() + 3).sum()
}

#[derive(Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UserFilter {
    /// Part of a user name, address or name.
    pub q: Option<String>,
    /// Only the members of this group.
    pub group: Option<String>,
}
