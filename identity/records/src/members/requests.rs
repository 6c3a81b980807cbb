//! The requests that create, change and list users, and their validation.

use foundation::db::Json;
use foundation::i18n::Locale;
use foundation::validation::Limit;
use foundation::{DateTime, Email, FieldProblem, Invalid, Role, TenantId, text};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Records;
use crate::accounts::Account;
use crate::members::Member;

pub(crate) const MAX_GROUPS: usize = 200;
/// The space that a member's groups may take in a token. With this limit, a token still fits in the
/// 8 KiB that proxies allow for a header.
pub(crate) const GROUP_BUDGET_BYTES: usize = 3000;
const MAX_GROUP_CHARS: usize = 200;

/// Someone to invite.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Person {
    pub email: String,
    pub name: Option<String>,
    /// The language of the emails that they receive. By default English.
    pub locale: Option<Locale>,
    /// Values for the custom claims that the config reads from the user.
    #[schema(value_type = Option<Object>)]
    pub attributes: Option<tenants::Metadata>,
}

/// A [`Person`] that has passed validation.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invitee {
    pub email: Email,
    pub name: Option<String>,
    pub locale: Locale,
    pub attributes: tenants::Metadata,
}

impl Records {
    /// Validates a person, and adds any problems to `invalid`, with `prefix` before each field's
    /// name.
    ///
    /// Returns `None` only if the email is invalid, so the caller must still check `invalid`.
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
        let locale = person.locale.unwrap_or_default();
        let attributes = person.attributes.unwrap_or_default();
        Some(Invitee { email: email?, name, locale, attributes })
    }
}

impl Invitee {
    /// Returns the membership of this person while they are invited.
    pub fn as_member(
        &self,
        tenant: TenantId,
        account: &Account,
        role: Role,
        now: DateTime,
    ) -> Member {
        let Self { name, locale, attributes, .. } = self.clone();
        Member {
            name,
            role,
            locale,
            attributes: Json(attributes),
            ..Member::new(tenant, account, now)
        }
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
    /// Values for the custom claims that the config reads from the user.
    #[schema(value_type = Option<Object>)]
    pub attributes: Option<tenants::Metadata>,
    /// The language of the emails that they receive. By default English.
    pub locale: Option<Locale>,
    /// A password to set instead of sending an invitation. The user must change it at their first
    /// sign-in. Allowed if the tenant has a dedicated directory, or if the caller is a system admin
    /// and the email has no account yet.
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
    /// Disabling a user revokes their tokens for this tenant.
    pub disabled: Option<bool>,
}

/// Validates a member's groups, and returns their names trimmed and without duplicates.
pub fn check_groups(groups: Vec<String>) -> Result<Vec<String>, FieldProblem> {
    if groups.len() > MAX_GROUPS {
        return Err(FieldProblem::OverLimit(Limit::Groups(MAX_GROUPS)));
    }
    let mut names = Vec::new();
    for group in groups {
        let name = text::validate_line(&group, MAX_GROUP_CHARS).map_err(FieldProblem::in_name)?;
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if group_bytes(&names) > GROUP_BUDGET_BYTES {
        return Err(FieldProblem::GroupsTooLarge { max_bytes: GROUP_BUDGET_BYTES });
    }
    Ok(names)
}

/// Returns the size of the groups in a token's JSON, where each name has two quotes and a comma.
pub(crate) fn group_bytes(names: &[String]) -> usize {
    names.iter().map(|name| name.len() + 3).sum()
}

#[derive(Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UserFilter {
    /// Only users whose username, email or name contains this text.
    pub q: Option<String>,
    /// Only the members of this group.
    pub group: Option<String>,
}
