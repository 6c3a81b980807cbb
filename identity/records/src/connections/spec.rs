//! The settings of an SSO connection, as an admin submits them, and their validation.

use std::collections::BTreeMap;

use foundation::egress::{GuardedClient, parse_certificates};
use foundation::http::parse_json;
use foundation::validation::{ConnectionProblem, Limit};
use foundation::{Error, FieldProblem, Invalid, Result, text};
use identity_connectors::saml::{ProviderMetadata, ServiceKey};
use identity_connectors::{keystone, ldap, oidc, saml};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::domains::DomainName;

const MAX_ITEMS: usize = 1000;
const MAX_TEXT_CHARS: usize = 2000;
const MAX_PEM_KIB: usize = 64;
/// The fields to which `check_size` does not apply, because each has a limit of its own.
const FIELDS_WITH_OWN_LIMITS: [&str; 3] = ["name", "ca_pem", "metadata_xml"];
const HTTP_SCHEMES: [&str; 2] = ["http", "https"];

/// A connection's stored settings. They are encrypted in the database, because they include
/// secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionSpec {
    pub protocol: Protocol,
    pub rules: ConnectionRules,
    pub saml_key: Option<ServiceKey>,
}

/// A connection's settings before parsing: one flat JSON object with the `name`, the `type`, that
/// protocol's settings, and the [`ConnectionRules`].
#[derive(Clone, Serialize, Deserialize)]
pub struct NewConnection(pub Map<String, Value>);

#[derive(Serialize, ToSchema)]
#[schema(as = ConnectionSettings)]
pub struct ConnectionSettings {
    /// Up to 64 letters, digits, `-` and `_`. The name is part of URLs, and cannot be changed.
    pub name: String,
    #[serde(flatten)]
    pub protocol: Protocol,
    #[serde(flatten)]
    pub rules: ConnectionRules,
}

impl utoipa::PartialSchema for NewConnection {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        ConnectionSettings::schema()
    }
}

impl ToSchema for NewConnection {}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
#[schema(as = ConnectionProtocol)]
pub enum Protocol {
    Oidc(oidc::Settings),
    Saml(saml::Settings),
    Ldap(ldap::Settings),
    Keystone(keystone::Settings),
}

/// The settings that every type of connection has. `admin_groups` and `allowed_groups` use the
/// provider's names for groups.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = ConnectionRules)]
pub struct ConnectionRules {
    /// The text shown on the sign-in page. By default the connection's name.
    pub label: Option<String>,
    pub enabled: bool,
    /// The tenant's verified email domains whose users are sent to this connection. By default all.
    pub domains: Option<Vec<String>>,
    /// CA certificates to trust in place of the system's.
    pub ca_pem: Option<String>,
    pub mapping: AttributeMapping,
    /// Maps the provider's group names to the tenant's, and drops the groups that it does not list.
    /// Without it, all groups are kept under the provider's names.
    pub group_map: Option<BTreeMap<String, String>>,
    /// If any groups are listed, their members are admins, and other users of this connection are
    /// not.
    pub admin_groups: Vec<String>,
    /// If any groups are listed, only their members and those of `admin_groups` may sign in.
    pub allowed_groups: Vec<String>,
    /// Treat every sign-in as having used a second factor. This is for a provider that checks one
    /// but does not report it.
    pub trust_mfa: bool,
}

/// The provider's attribute from which each field is read. By default the common names are tried.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = AttributeMapping)]
pub struct AttributeMapping {
    pub email: Option<String>,
    pub name: Option<String>,
    pub username: Option<String>,
    pub groups: Option<String>,
    /// Maps the key of a custom claim to the provider's attribute.
    pub attributes: BTreeMap<String, String>,
}

impl AttributeMapping {
    /// Returns the names of all the provider's attributes that the mapping reads.
    pub fn sources(&self) -> Vec<&str> {
        let fields = [&self.email, &self.name, &self.username, &self.groups].into_iter().flatten();
        fields.chain(self.attributes.values()).map(String::as_str).collect()
    }
}

impl Default for ConnectionRules {
    fn default() -> Self {
        Self {
            label: None,
            enabled: true,
            domains: None,
            ca_pem: None,
            mapping: AttributeMapping::default(),
            group_map: None,
            admin_groups: Vec::new(),
            allowed_groups: Vec::new(),
            trust_mfa: false,
        }
    }
}

impl ConnectionSettings {
    /// Splits the flat object into its typed parts. A field that is null counts as absent.
    ///
    /// This is done by hand because serde cannot reject unknown fields in flattened structs.
    pub fn parse(NewConnection(mut fields): NewConnection) -> Result<Self> {
        fields.retain(|_, value| !value.is_null());
        let name = fields.shift_remove("name");
        let name = name.as_ref().and_then(Value::as_str).unwrap_or_default().to_owned();
        let protocol_name = fields.shift_remove("type");

        let default_rules = serde_json::to_value(ConnectionRules::default())?;
        let (rules, settings): (Map<_, _>, Map<_, _>) =
            fields.into_iter().partition(|(key, _)| default_rules.get(key).is_some());
        let protocol = match protocol_name.as_ref().and_then(Value::as_str) {
            Some("oidc") => Protocol::Oidc(parse_json(settings.into())?),
            Some("saml") => Protocol::Saml(parse_json(settings.into())?),
            Some("ldap") => Protocol::Ldap(parse_json(settings.into())?),
            Some("keystone") => Protocol::Keystone(parse_json(settings.into())?),
            _ => {
                let problem = FieldProblem::not_one_of(&["oidc", "saml", "ldap", "keystone"]);
                return Err(Error::invalid("type", problem));
            }
        };
        Ok(Self { name, protocol, rules: parse_json(rules.into())? })
    }

    /// Adds each problem with the settings to `invalid`, and normalizes the domains.
    pub async fn check(&mut self, client: &GuardedClient, invalid: &mut Invalid) -> Result<()> {
        invalid.check("name", foundation::config::check_name(&self.name));
        if let Value::Object(fields) = serde_json::to_value(&self)? {
            for (key, value) in &fields {
                if !FIELDS_WITH_OWN_LIMITS.contains(&key.as_str()) {
                    invalid.check(key, check_size(value));
                }
            }
        }
        self.rules.check(invalid);
        self.protocol.check(client, invalid).await;
        Ok(())
    }
}

impl ConnectionRules {
    fn check(&mut self, invalid: &mut Invalid) {
        invalid.optional("label", self.label.as_deref().map(text::validate_name));

        for domain in self.domains.iter_mut().flatten() {
            if let Some(DomainName(normalized)) = invalid.check("domains", domain.parse()) {
                *domain = normalized;
            }
        }

        if let Some(pem) = &self.ca_pem {
            if pem.len() > MAX_PEM_KIB * 1024 {
                invalid.add("ca_pem", FieldProblem::OverLimit(Limit::Kibibytes(MAX_PEM_KIB)));
            } else {
                invalid.check("ca_pem", parse_certificates(pem));
            }
        }

        if let Some(group_map) = &self.group_map {
            let names = group_map.values().map(|name| text::validate_name(name));
            invalid.check("group_map", names.collect::<Result<Vec<_>, _>>());
        }
    }
}

/// Checks that no string in the value is empty or too long, and that no list or map is too large.
fn check_size(value: &Value) -> Result<(), FieldProblem> {
    let too_many_items = FieldProblem::OverLimit(Limit::Items(MAX_ITEMS));
    match value {
        Value::String(text) => check_text_length(text),
        Value::Array(items) => {
            if items.len() > MAX_ITEMS {
                return Err(too_many_items);
            }
            items.iter().try_for_each(check_size)
        }
        Value::Object(fields) => {
            if fields.len() > MAX_ITEMS {
                return Err(too_many_items);
            }
            for (key, value) in fields {
                check_text_length(key)?;
                check_size(value)?;
            }
            Ok(())
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => Ok(()),
    }
}

fn check_text_length(text: &str) -> Result<(), FieldProblem> {
    match text.chars().count() {
        0 => Err(FieldProblem::HoldsEmptyText),
        1..=MAX_TEXT_CHARS => Ok(()),
        _ => Err(FieldProblem::OverLimit(Limit::Characters(MAX_TEXT_CHARS))),
    }
}

impl Protocol {
    /// Returns the name of the field that holds the protocol's secret, the secret itself, and the
    /// URL to which it is sent. SAML has no such secret.
    pub fn secret(&mut self) -> Option<(&'static str, &mut Option<String>, &str)> {
        match self {
            Self::Oidc(settings) => {
                Some(("client_secret", &mut settings.client_secret, &settings.issuer))
            }
            Self::Saml(_) => None,
            Self::Ldap(settings) => {
                Some(("bind_password", &mut settings.bind_password, &settings.url))
            }
            Self::Keystone(settings) => Some(("password", &mut settings.password, &settings.url)),
        }
    }

    async fn check(&self, client: &GuardedClient, invalid: &mut Invalid) {
        match self {
            Self::Oidc(settings) => {
                invalid.check("issuer", client.check(&settings.issuer, HTTP_SCHEMES, false).await);
                if settings.issuer.contains("/.well-known/")
                    || settings.issuer.trim() != settings.issuer
                {
                    invalid.add("issuer", ConnectionProblem::NotBareIssuer);
                }
            }
            Self::Saml(settings) => match (&settings.metadata_url, &settings.metadata_xml) {
                (Some(url), None) => {
                    invalid.check("metadata_url", client.check(url, HTTP_SCHEMES, false).await);
                }
                (None, Some(xml)) => {
                    invalid.check("metadata_xml", ProviderMetadata::parse(xml));
                }
                _ => invalid.add("metadata_url", ConnectionProblem::NeedsOneMetadataSource),
            },
            Self::Ldap(settings) => {
                let schemes = ["ldap", "ldaps"];
                invalid
                    .check("url", client.check(&settings.url, schemes, settings.start_tls).await);
                if settings.bind_password.is_none() {
                    invalid.add("bind_password", FieldProblem::Required);
                }
                invalid.optional(
                    "user_filter",
                    settings.user_filter.as_deref().map(ldap::check_filter),
                );
                invalid.optional(
                    "group_filter",
                    settings.group_filter.as_deref().map(ldap::check_filter),
                );
            }
            Self::Keystone(settings) => {
                invalid.check("url", client.check(&settings.url, HTTP_SCHEMES, false).await);
                if settings.password.is_none() {
                    invalid.add("password", FieldProblem::Required);
                }
            }
        }
    }
}
