//! From what a provider says to what we keep.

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

/// The usual names in OpenID Connect and LDAP, then those of Entra, AD FS and Shibboleth.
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

/// What a sign-in makes of a person.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = MappedUser)]
pub struct MappedUser {
    pub email: Option<Email>,
    /// What the provider says of the address, if anything.
    pub email_verified: Option<bool>,
    pub name: Option<String>,
    pub username: String,
    /// Absent if the provider withheld them.
    pub groups: Option<Vec<String>>,
    /// Absent if the connection has no `admin_groups`.
    pub role: Option<Role>,
    /// Null for one that the provider did not send.
    #[schema(value_type = Object)]
    pub attributes: Metadata,
    pub mfa: bool,
    pub warnings: Vec<String>,
}

fn pick<'a>(who: &'a ExternalIdentity, own: &Option<String>, usual: &str) -> &'a [String] {
    own.as_deref().map_or_else(|| who.values(usual.split(' ')), |name| who.values([name]))
}

impl MappedUser {
    /// The address, unless the provider says that nobody has checked it.
    pub fn undisputed_email(&self) -> Option<&Email> {
        self.email.as_ref().filter(|_| self.email_verified != Some(false))
    }

    pub fn of(
        who: &ExternalIdentity,
        rules: &ConnectionRules,
        claims: &CustomClaims,
    ) -> Result<Self, ProviderError> {
        let key = format!("{}{}", who.issuer, who.subject);
        if who.subject.is_empty() || key.len() > MAX_SUBJECT_BYTES || key.contains('\0') {
            return Err(ProviderError::failed(
                "the subject is empty, or with the issuer over 1,000 bytes",
            ));
        }
        let theirs = pick(who, &rules.mapping.groups, GROUPS);
        let mut profile = Self {
            email: None,
            email_verified: who
                .value(["email_verified"])
                .map(|said| said.eq_ignore_ascii_case("true")),
            name: name(who, &rules.mapping.name),
            username: String::new(),
            groups: None,
            role: role(who, theirs, rules)?,
            attributes: Metadata::new(),
            mfa: who.mfa || rules.trust_mfa,
            warnings: Vec::new(),
        };
        profile.read_address(who, rules);
        profile.read_groups(who, theirs, rules);
        for (key, source) in &rules.mapping.attributes {
            let value = claims.parse_attribute(key, who.values([source.as_str()]));
            if value.is_none() {
                profile.warnings.push(format!("{source} does not fit the claim {key}"));
            }
            profile.attributes.insert(key.clone(), value.unwrap_or_default());
        }
        Ok(profile)
    }

    fn read_address(&mut self, who: &ExternalIdentity, rules: &ConnectionRules) {
        let sent = pick(who, &rules.mapping.email, EMAIL).first();
        // Okta and Google name a person by their address, and by default send nothing else.
        let in_name_id =
            || who.value(["NameID"]).filter(|_| rules.mapping.email.is_none())?.parse().ok();
        self.email = sent.map_or_else(in_name_id, |sent| sent.parse().ok());
        if sent.is_some() && self.email.is_none() {
            self.warnings.push("what was sent as the e-mail address is none".to_owned());
        }
        let address = self.undisputed_email().map(Email::to_string);
        let login = pick(who, &rules.mapping.username, LOGIN).first().cloned();
        let names =
            if rules.mapping.username.is_some() { [login, address] } else { [address, login] };
        let names = names.into_iter().flatten().chain([who.subject.clone()]);
        // No other field may bring a disputed address back in.
        let mut names =
            names.filter(|name| self.email_verified != Some(false) || !name.contains('@'));
        let name = names.find_map(|name| text::validate_line(&name, MAX_USERNAME_CHARS).ok());
        self.username = name.unwrap_or_else(|| "user".to_owned()).to_lowercase();
    }

    fn read_groups(&mut self, who: &ExternalIdentity, theirs: &[String], rules: &ConnectionRules) {
        if who.groups_withheld {
            let warning = "the provider left the groups out because there are too many, so the \
                           earlier ones stay; have it send only those that matter here";
            return self.warnings.push(warning.to_owned());
        }
        let ours = theirs.iter().filter_map(|group| match &rules.group_map {
            Some(map) => map.get(group),
            None => Some(group),
        });
        let ours: std::collections::BTreeSet<&String> = ours.collect();
        let (wanted, mut kept) = (ours.len(), Vec::new());
        for name in ours.into_iter().filter_map(|name| text::validate_name(name).ok()) {
            kept.push(name);
            if kept.len() > MAX_GROUPS || group_bytes(&kept) > GROUP_BUDGET_BYTES {
                kept.pop();
                break;
            }
        }
        if kept.len() < wanted {
            self.warnings.push(format!(
                "only {} of {wanted} groups are kept: a user has at most {MAX_GROUPS}, in \
                 {GROUP_BUDGET_BYTES} bytes, each one line of 200 characters; choose with \
                 group_map",
                kept.len()
            ));
        }
        self.groups = Some(kept);
    }
}

fn name(who: &ExternalIdentity, own: &Option<String>) -> Option<String> {
    let first = |names: &str| who.value(names.split(' '));
    let in_parts =
        || Some(format!("{} {}", first(GIVEN_NAME)?, first(FAMILY_NAME).unwrap_or_default()));
    let usual = || in_parts().or(first(COMMON_NAME).map(str::to_owned)).filter(|_| own.is_none());
    text::validate_name(&pick(who, own, FULL_NAME).first().cloned().or_else(usual)?).ok()
}

fn role(
    who: &ExternalIdentity,
    theirs: &[String],
    rules: &ConnectionRules,
) -> Result<Option<Role>, ProviderError> {
    let ConnectionRules { admin_groups, allowed_groups, .. } = rules;
    if who.groups_withheld && !(admin_groups.is_empty() && allowed_groups.is_empty()) {
        return Err(ProviderError::failed(
            "the provider left the groups out because there are too many, and access depends on \
             them; have it send only those that matter here",
        ));
    }
    let is_in = |listed: &[String]| listed.iter().any(|one| theirs.contains(one));
    match is_in(admin_groups) {
        true => Ok(Some(Role::Admin)),
        false if !allowed_groups.is_empty() && !is_in(allowed_groups) => {
            Err(ProviderError::Denied(
                "the person is in none of the groups that may sign in".to_owned(),
            ))
        }
        false => Ok((!admin_groups.is_empty()).then_some(Role::User)),
    }
}
