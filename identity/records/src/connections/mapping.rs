//! Maps the attributes that a provider sends to a user's email, name, groups and role.

use std::collections::BTreeSet;

use foundation::{Email, Role, text};
use identity_connectors::{ExternalIdentity, ProviderError};
use serde::{Deserialize, Serialize};
use tenants::Metadata;
use utoipa::ToSchema;

use crate::connections::spec::ConnectionRules;
use crate::custom_claims::CustomClaims;
use crate::members::requests::{GROUP_BUDGET_BYTES, MAX_GROUPS, group_bytes};

const MAX_SUBJECT_BYTES: usize = 1000;
const MAX_USERNAME_CHARS: usize = 254;

// The attribute names that are tried by default, separated by spaces. Each list has the names of
// OpenID Connect and LDAP first, and then those of Entra, AD FS and Shibboleth.
const EMAIL: &str = "email mail emailAddress \
    http://schemas.xmlsoap.org/ws/2005/05/identity/claims/emailaddress \
    urn:oid:0.9.2342.19200300.100.1.3";
const FULL_NAME: &str = "name displayName http://schemas.microsoft.com/identity/claims/displayname \
    urn:oid:2.16.840.1.113730.3.1.241";
const GIVEN_NAME: &str = "given_name givenName firstName \
    http://schemas.xmlsoap.org/ws/2005/05/identity/claims/givenname urn:oid:2.5.4.42";
const FAMILY_NAME: &str = "family_name sn surname lastName \
    http://schemas.xmlsoap.org/ws/2005/05/identity/claims/surname urn:oid:2.5.4.4";
const COMMON_NAME: &str = "cn urn:oid:2.5.4.3";
const LOGIN: &str = "preferred_username username uid sAMAccountName \
    http://schemas.xmlsoap.org/ws/2005/05/identity/claims/name urn:oid:0.9.2342.19200300.100.1.1";
const GROUPS: &str = "groups http://schemas.microsoft.com/ws/2008/06/identity/claims/groups \
    http://schemas.xmlsoap.org/claims/Group urn:oid:1.3.6.1.4.1.5923.1.5.1.1";

/// A person's details after the connection's mapping and group rules have been applied.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = MappedUser)]
pub struct MappedUser {
    pub email: Option<Email>,
    /// Whether the provider has verified the email. Absent if the provider does not say.
    pub email_verified: Option<bool>,
    pub name: Option<String>,
    pub username: String,
    /// Absent if the provider left out the groups because there are too many.
    pub groups: Option<Vec<String>>,
    /// Absent if the connection has no `admin_groups`.
    pub role: Option<Role>,
    /// The values for custom claims. A value is null if the provider sent none that is valid.
    #[schema(value_type = Object)]
    pub attributes: Metadata,
    /// Whether the sign-in counts as having used a second factor.
    pub mfa: bool,
    /// Problems with the provider's data that do not prevent the sign-in.
    pub warnings: Vec<String>,
}

/// Returns the values of the `configured` attribute. If none is configured, tries `default_names`.
fn attribute_values<'a>(
    identity: &'a ExternalIdentity,
    configured: &Option<String>,
    default_names: &str,
) -> &'a [String] {
    match configured {
        Some(name) => identity.values([name.as_str()]),
        None => identity.values(default_names.split(' ')),
    }
}

impl MappedUser {
    /// Returns the email, unless the provider reports it as unverified.
    pub fn undisputed_email(&self) -> Option<&Email> {
        self.email.as_ref().filter(|_| self.email_verified != Some(false))
    }

    /// Applies a connection's rules to an identity. Fails if the subject is invalid, or if the
    /// person's groups do not allow them to sign in.
    pub fn of(
        identity: &ExternalIdentity,
        rules: &ConnectionRules,
        claims: &CustomClaims,
    ) -> Result<Self, ProviderError> {
        let key = format!("{}{}", identity.issuer, identity.subject);
        if identity.subject.is_empty() || key.len() > MAX_SUBJECT_BYTES || key.contains('\0') {
            return Err(ProviderError::failed(
                "the subject is empty, or with the issuer over 1,000 bytes",
            ));
        }
        let provider_groups = attribute_values(identity, &rules.mapping.groups, GROUPS);
        let mut user = Self {
            email: None,
            email_verified: identity
                .value(["email_verified"])
                .map(|value| value.eq_ignore_ascii_case("true")),
            name: full_name(identity, &rules.mapping.name),
            username: String::new(),
            groups: None,
            role: role(identity, provider_groups, rules)?,
            attributes: Metadata::new(),
            mfa: identity.mfa || rules.trust_mfa,
            warnings: Vec::new(),
        };
        user.read_email(identity, rules);
        user.read_username(identity, rules);
        user.read_groups(identity, provider_groups, rules);
        for (key, source) in &rules.mapping.attributes {
            let value = claims.parse_attribute(key, identity.values([source.as_str()]));
            if value.is_none() {
                user.warnings.push(format!("{source} does not fit the claim {key}"));
            }
            user.attributes.insert(key.clone(), value.unwrap_or_default());
        }
        Ok(user)
    }

    fn read_email(&mut self, identity: &ExternalIdentity, rules: &ConnectionRules) {
        if let Some(sent) = attribute_values(identity, &rules.mapping.email, EMAIL).first() {
            self.email = sent.parse().ok();
            if self.email.is_none() {
                self.warnings.push("what was sent as the e-mail address is none".to_owned());
            }
        } else if rules.mapping.email.is_none() {
            // By default, Okta and Google send the email as SAML's `NameID`, and no attributes.
            self.email = identity.value(["NameID"]).and_then(|name_id| name_id.parse().ok());
        }
    }

    /// Takes the first valid one of the email, the login name and the subject. If the mapping names
    /// an attribute for the username, that comes before the email.
    fn read_username(&mut self, identity: &ExternalIdentity, rules: &ConnectionRules) {
        let email = self.undisputed_email().map(Email::to_string);
        let login = attribute_values(identity, &rules.mapping.username, LOGIN).first().cloned();
        let subject = Some(identity.subject.clone());
        let candidates = match rules.mapping.username {
            Some(_) => [login, email, subject],
            None => [email, login, subject],
        };

        // An unverified email must not become the username by way of another attribute.
        let is_email_disputed = self.email_verified == Some(false);
        let username = candidates
            .into_iter()
            .flatten()
            .filter(|name| !(is_email_disputed && name.contains('@')))
            .find_map(|name| text::validate_line(&name, MAX_USERNAME_CHARS).ok());
        self.username = username.unwrap_or_else(|| "user".to_owned()).to_lowercase();
    }

    /// Maps the provider's groups, and keeps as many as fit in a token, in sorted order.
    fn read_groups(
        &mut self,
        identity: &ExternalIdentity,
        provider_groups: &[String],
        rules: &ConnectionRules,
    ) {
        if identity.groups_withheld {
            let warning = "the provider left the groups out because there are too many, so the \
                           earlier ones stay; have it send only those that matter here";
            self.warnings.push(warning.to_owned());
            return;
        }
        let mapped: BTreeSet<&String> = match &rules.group_map {
            Some(map) => provider_groups.iter().filter_map(|group| map.get(group)).collect(),
            None => provider_groups.iter().collect(),
        };
        let total = mapped.len();

        let mut kept = Vec::new();
        for name in mapped.into_iter().filter_map(|name| text::validate_name(name).ok()) {
            kept.push(name);
            if kept.len() > MAX_GROUPS || group_bytes(&kept) > GROUP_BUDGET_BYTES {
                kept.pop();
                break;
            }
        }
        if kept.len() < total {
            self.warnings.push(format!(
                "only {} of {total} groups are kept: a user has at most {MAX_GROUPS}, in \
                 {GROUP_BUDGET_BYTES} bytes, each one line of 200 characters; choose with \
                 group_map",
                kept.len()
            ));
        }
        self.groups = Some(kept);
    }
}

/// Returns the person's full name. Without a configured attribute, it falls back to the given and
/// family names, and then to the common name.
fn full_name(identity: &ExternalIdentity, configured: &Option<String>) -> Option<String> {
    if let Some(name) = attribute_values(identity, configured, FULL_NAME).first() {
        return text::validate_name(name).ok();
    }
    if configured.is_some() {
        return None;
    }

    let first_value = |names: &str| identity.value(names.split(' '));
    let name = match first_value(GIVEN_NAME) {
        Some(given) => format!("{given} {}", first_value(FAMILY_NAME).unwrap_or_default()),
        None => first_value(COMMON_NAME)?.to_owned(),
    };
    text::validate_name(&name).ok()
}

/// Applies `admin_groups` and `allowed_groups`. Returns `None` if the connection does not decide
/// roles, and an error if the person may not sign in.
fn role(
    identity: &ExternalIdentity,
    provider_groups: &[String],
    rules: &ConnectionRules,
) -> Result<Option<Role>, ProviderError> {
    let ConnectionRules { admin_groups, allowed_groups, .. } = rules;
    if identity.groups_withheld && !(admin_groups.is_empty() && allowed_groups.is_empty()) {
        return Err(ProviderError::failed(
            "the provider left the groups out because there are too many, and access depends on \
             them; have it send only those that matter here",
        ));
    }
    let is_in_any = |groups: &[String]| groups.iter().any(|group| provider_groups.contains(group));
    if is_in_any(admin_groups) {
        return Ok(Some(Role::Admin));
    }
    if !allowed_groups.is_empty() && !is_in_any(allowed_groups) {
        let reason = "the person is in none of the groups that may sign in";
        return Err(ProviderError::Denied(reason.to_owned()));
    }
    if admin_groups.is_empty() { Ok(None) } else { Ok(Some(Role::User)) }
}
