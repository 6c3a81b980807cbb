//! What an admin says about a connection, and the checks on it.

use std::collections::BTreeMap;

use foundation::egress::{GuardedClient, parse_certificates};
use foundation::http::parse_json;
use foundation::{Error, Invalid, Result, text};
use identity_connectors::saml::{Provider, ServiceKey};
use identity_connectors::{keystone, ldap, oidc, saml};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::domains::DomainName;

const MAX_ITEMS: usize = 1000;
const MAX_TEXT_CHARS: usize = 2000;
const MAX_PEM_BYTES: usize = 64 * 1024;
const HTTP: [&str; 2] = ["http", "https"];

/// Stored sealed, since it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionSpec {
    pub protocol: Protocol,
    pub rules: ConnectionRules,
    pub saml_key: Option<ServiceKey>,
}

/// A name, the settings of one `type`, and the rules, side by side.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewConnection(pub Map<String, Value>);

#[derive(Serialize, ToSchema)]
#[schema(as = ConnectionSettings)]
pub struct ConnectionSettings {
    /// Up to 64 letters, digits, `-` and `_`. It is part of URLs, and cannot be changed.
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

/// What every type of connection has. Groups are named as the provider names them.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = ConnectionRules)]
pub struct ConnectionRules {
    /// On the sign-in page. By default the name.
    pub label: Option<String>,
    pub enabled: bool,
    /// Which of the tenant's verified e-mail domains lead here. By default all.
    pub domains: Option<Vec<String>>,
    /// CA certificates to trust in place of the system's.
    pub ca_pem: Option<String>,
    pub mapping: Mapping,
    /// Their group to ours. Others are dropped. Without it, all pass by name.
    pub group_map: Option<BTreeMap<String, String>>,
    /// If there are any, their members are admins and nobody else is.
    pub admin_groups: Vec<String>,
    /// If there are any, only their members and those of `admin_groups` may sign in.
    pub allowed_groups: Vec<String>,
    /// Count every sign-in as having a second factor, for a provider that does not say so.
    pub trust_mfa: bool,
}

/// Which of the provider's attributes gives each of ours. By default the usual names are tried.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = AttributeMapping)]
pub struct Mapping {
    pub email: Option<String>,
    pub name: Option<String>,
    pub username: Option<String>,
    pub groups: Option<String>,
    /// From the key of a custom claim.
    pub attributes: BTreeMap<String, String>,
}

impl Mapping {
    pub fn sources(&self) -> Vec<&str> {
        let own = [&self.email, &self.name, &self.username, &self.groups].into_iter().flatten();
        own.chain(self.attributes.values()).map(String::as_str).collect()
    }
}

impl Default for ConnectionRules {
    fn default() -> Self {
        Self {
            label: None,
            enabled: true,
            domains: None,
            ca_pem: None,
            mapping: Mapping::default(),
            group_map: None,
            admin_groups: Vec::new(),
            allowed_groups: Vec::new(),
            trust_mfa: false,
        }
    }
}

impl ConnectionSettings {
    /// A field that is null counts as absent.
    pub fn parse(NewConnection(mut fields): NewConnection) -> Result<Self> {
        fields.retain(|_, value| !value.is_null());
        let (name, kind) = (fields.shift_remove("name"), fields.shift_remove("type"));
        let name = name.as_ref().and_then(Value::as_str).unwrap_or_default().to_owned();
        let usual = serde_json::to_value(ConnectionRules::default())?;
        let (rules, own): (Map<_, _>, Map<_, _>) =
            fields.into_iter().partition(|(key, _)| usual.get(key).is_some());
        let protocol = match kind.as_ref().and_then(Value::as_str) {
            Some("oidc") => Protocol::Oidc(parse_json(own.into())?),
            Some("saml") => Protocol::Saml(parse_json(own.into())?),
            Some("ldap") => Protocol::Ldap(parse_json(own.into())?),
            Some("keystone") => Protocol::Keystone(parse_json(own.into())?),
            _ => return Err(Error::invalid("type", "must be one of: oidc, saml, ldap, keystone")),
        };
        Ok(Self { name, protocol, rules: parse_json(rules.into())? })
    }

    /// Notes what is wrong, and normalises the domains.
    pub async fn check(&mut self, fence: &GuardedClient, invalid: &mut Invalid) -> Result<()> {
        invalid.check("name", foundation::config::check_name(&self.name));
        if let Value::Object(fields) = serde_json::to_value(&self)? {
            let texts = fields
                .iter()
                .filter(|(key, _)| !["name", "ca_pem", "metadata_xml"].contains(&&key[..]));
            for (key, value) in texts {
                invalid.check(key, within_limits(value));
            }
        }
        let ConnectionRules { label, domains, ca_pem, group_map, .. } = &mut self.rules;
        invalid.optional("label", label.as_deref().map(text::validate_name));
        for domain in domains.iter_mut().flatten() {
            if let Some(DomainName(name)) = invalid.check("domains", domain.parse()) {
                *domain = name;
            }
        }
        match ca_pem.as_deref() {
            Some(pem) if pem.len() > MAX_PEM_BYTES => {
                invalid.add("ca_pem", "must be at most 64 KiB")
            }
            pem => drop(invalid.optional("ca_pem", pem.map(parse_certificates))),
        }
        let ours =
            group_map.iter().flat_map(BTreeMap::values).map(|name| text::validate_name(name));
        invalid.check("group_map", ours.collect::<Result<Vec<_>, _>>());
        self.protocol.check(fence, invalid).await;
        Ok(())
    }
}

fn within_limits(value: &Value) -> Result<(), String> {
    let fits = |text: &str| match text.chars().count() {
        0 => Err("must not be or hold an empty text".to_owned()),
        1..=MAX_TEXT_CHARS => Ok(()),
        _ => Err(format!("must be at most {MAX_TEXT_CHARS} characters")),
    };
    match value {
        Value::String(text) => fits(text),
        Value::Array(all) if all.len() <= MAX_ITEMS => all.iter().try_for_each(within_limits),
        Value::Object(all) if all.len() <= MAX_ITEMS => {
            all.iter().try_for_each(|(key, value)| fits(key).and(within_limits(value)))
        }
        Value::Array(_) | Value::Object(_) => Err(format!("must be at most {MAX_ITEMS} items")),
        _ => Ok(()),
    }
}

impl Protocol {
    /// The secret's key and value, and the address that it is sent to.
    pub fn secret(&mut self) -> Option<(&'static str, &mut Option<String>, &str)> {
        match self {
            Self::Oidc(own) => Some(("client_secret", &mut own.client_secret, &own.issuer)),
            Self::Saml(_) => None,
            Self::Ldap(own) => Some(("bind_password", &mut own.bind_password, &own.url)),
            Self::Keystone(own) => Some(("password", &mut own.password, &own.url)),
        }
    }

    async fn check(&self, fence: &GuardedClient, invalid: &mut Invalid) {
        let required =
            |secret: &Option<String>| secret.as_ref().map(drop).ok_or("is required".to_owned());
        match self {
            Self::Oidc(own) => {
                invalid.check("issuer", fence.check(&own.issuer, HTTP, false).await);
                if own.issuer.contains("/.well-known/") || own.issuer.trim() != own.issuer {
                    invalid
                        .add("issuer", "must be the issuer alone, without /.well-known/ or spaces");
                }
            }
            Self::Saml(own) => match (&own.metadata_url, &own.metadata_xml) {
                (Some(url), None) => {
                    invalid.check("metadata_url", fence.check(url, HTTP, false).await);
                }
                (None, Some(xml)) => drop(invalid.check("metadata_xml", Provider::parse(xml))),
                _ => invalid.add("metadata_url", "or else metadata_xml is required, and not both"),
            },
            Self::Ldap(own) => {
                invalid.check("url", fence.check(&own.url, ["ldap", "ldaps"], own.start_tls).await);
                invalid.check("bind_password", required(&own.bind_password));
                for (key, filter) in
                    [("user_filter", &own.user_filter), ("group_filter", &own.group_filter)]
                {
                    invalid.optional(key, filter.as_deref().map(ldap::check_filter));
                }
            }
            Self::Keystone(own) => {
                invalid.check("url", fence.check(&own.url, HTTP, false).await);
                invalid.check("password", required(&own.password));
            }
        }
    }
}
