//! A connection's settings as form fields, and back.
//!
//! The label of the setting `a_b` is the message `sso-a-b`, and its hint `sso-a-b-hint`, if any.

use foundation::{Error, Result};
use identity::NewConnection;
use serde_json::{Map, Value, json};

use crate::ui::labels::plain;
use crate::ui::{Field, Sheet};

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Needed,
    Text,
    /// Never shown. Left empty, it stays as it is.
    Secret,
    Long,
    List,
    Flag,
    /// Lines of `theirs = ours`.
    Pairs,
    OneOf(&'static [&'static str]),
}

use Shape::{Flag, List, Long, Needed, OneOf, Pairs, Secret, Text};

type Settings = &'static [(&'static str, Shape)];

pub struct Protocol {
    pub name: &'static str,
    basics: Settings,
    extras: Settings,
}

pub const PROTOCOLS: &[Protocol] = &[
    Protocol {
        name: "oidc",
        basics: &[("issuer", Needed), ("client_id", Needed), ("client_secret", Secret)],
        extras: &[("scopes", List)],
    },
    Protocol {
        name: "saml",
        basics: &[("metadata_url", Text), ("metadata_xml", Long)],
        extras: &[
            ("binding", OneOf(&["redirect", "post"])),
            ("id_attribute", Text),
            ("sign_requests", Flag),
            ("idp_initiated", Flag),
        ],
    },
    Protocol {
        name: "ldap",
        basics: &[
            ("url", Needed),
            ("start_tls", Flag),
            ("bind_dn", Needed),
            ("bind_password", Secret),
            ("user_base", Needed),
        ],
        extras: &[
            ("user_filter", Text),
            ("group_base", Text),
            ("group_filter", Text),
            ("id_attribute", Text),
        ],
    },
    Protocol {
        name: "keystone",
        basics: &[("url", Needed), ("domain", Needed), ("username", Needed), ("password", Secret)],
        extras: &[
            ("service_domain", Text),
            ("user_id_key", OneOf(&["id", "email", "name"])),
            ("show_domain", Flag),
        ],
    },
];

const RULES: Settings = &[("label", Text), ("admin_groups", List)];
const FINER_RULES: Settings = &[
    ("allowed_groups", List),
    ("group_map", Pairs),
    ("domains", List),
    ("mapping.email", Text),
    ("mapping.name", Text),
    ("mapping.username", Text),
    ("mapping.groups", Text),
    ("mapping.attributes", Pairs),
    ("ca_pem", Long),
    ("trust_mfa", Flag),
];

impl Protocol {
    pub fn named(name: &str) -> Result<&'static Self> {
        let found = PROTOCOLS.iter().find(|protocol| protocol.name == name);
        found.ok_or_else(|| Error::invalid("type", "must be one of: oidc, saml, ldap, keystone"))
    }
}

pub struct Editor<'a> {
    sheet: &'a Sheet,
    pub protocol: &'static Protocol,
    stored: Option<&'a Value>,
    /// Part of the form for a new tenant, beside the other protocols' fields.
    is_nested: bool,
}

impl<'a> Editor<'a> {
    pub fn new(sheet: &'a Sheet, protocol: &'static Protocol) -> Self {
        Self { sheet, protocol, stored: None, is_nested: false }
    }

    pub fn nested(sheet: &'a Sheet, protocol: &'static Protocol) -> Self {
        Self { is_nested: true, ..Self::new(sheet, protocol) }
    }

    pub fn of(sheet: &'a Sheet, stored: &'a Value) -> Result<Self> {
        let protocol = Protocol::named(stored["type"].as_str().unwrap_or_default())?;
        Ok(Self { stored: Some(stored), ..Self::new(sheet, protocol) })
    }

    pub fn basics(&self) -> Vec<Field<'a>> {
        self.fields(&self.main_settings())
    }

    pub fn extras(&self) -> Vec<Field<'a>> {
        self.fields(&self.other_settings())
    }

    fn main_settings(&self) -> Vec<(&'static str, Shape)> {
        let switch: Settings = if self.stored.is_some() { &[("enabled", Flag)] } else { &[] };
        [self.protocol.basics, RULES, switch].concat()
    }

    fn other_settings(&self) -> Vec<(&'static str, Shape)> {
        if self.is_nested { Vec::new() } else { [self.protocol.extras, FINER_RULES].concat() }
    }

    fn name(&self, key: &str) -> String {
        if self.is_nested { format!("{}-{key}", self.protocol.name) } else { key.to_owned() }
    }

    fn fields(&self, settings: &[(&str, Shape)]) -> Vec<Field<'a>> {
        settings.iter().map(|&(key, shape)| self.field(key, shape)).collect()
    }

    fn stored_at(&self, key: &str) -> Option<&'a Value> {
        self.stored?.pointer(&format!("/{}", key.replace('.', "/")))
    }

    fn field(&self, key: &str, shape: Shape) -> Field<'a> {
        let label = format!("sso-{}", key.replace(['.', '_'], "-"));
        let stored = self.stored_at(key);
        let value = match stored.unwrap_or(&Value::Null) {
            Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join("\n"),
            Value::Object(pairs) => {
                pairs.iter().map(|(a, b)| format!("{a} = {}\n", plain(b))).collect()
            }
            other => plain(other),
        };
        let mut field = self.sheet.field(self.name(key), &label).value(value);
        if self.sheet.browser.locale.has(&format!("{label}-hint")) {
            field = field.hint(format!("{label}-hint"));
        }
        if self.is_nested {
            field = field.known_as(format!("connection.{key}"));
        }
        match shape {
            Needed if !self.is_nested => field.required(),
            Needed | Text => field,
            Secret if self.stored.is_some() => field.kind("password").hint("sso-secret-kept"),
            Secret => field.kind("password"),
            Long | List | Pairs => field.area(),
            Flag => field.tick(),
            OneOf(values) => field.choice("", "sso-usual").choices(values),
        }
    }

    pub fn read_new(&self, name: &str) -> Result<NewConnection> {
        let NewConnection(mut fields) = self.read()?;
        fields.insert("name".to_owned(), name.into());
        fields.insert("type".to_owned(), self.protocol.name.into());
        Ok(NewConnection(fields))
    }

    /// An empty field is `null`, which gives the setting its default.
    pub fn read(&self) -> Result<NewConnection> {
        let (mut fields, mut mapping) = (Map::new(), Map::new());
        for (key, shape) in [self.main_settings(), self.other_settings()].concat() {
            let (form, name) = (&self.sheet.posted, &self.name(key));
            let value = match shape {
                Flag => form.has(name).into(),
                Secret if !form.has(name) => continue,
                Needed if !form.has(name) => return Err(Error::invalid(key, "is required")),
                // An empty list looks like none, but means "nothing" where that means "all".
                List | Pairs if !form.has(name) => {
                    let is_empty = |was: &&Value| **was == json!([]) || **was == json!({});
                    self.stored_at(key).filter(is_empty).cloned().unwrap_or_default()
                }
                _ if !form.has(name) => Value::Null,
                Needed | Text | OneOf(_) => form.text(name).trim().into(),
                Secret | Long => form.text(name).replace("\r\n", "\n").into(),
                List => form.lines(name).into(),
                Pairs => pairs(&form.lines(name))
                    .ok_or_else(|| Error::invalid(key, "must be lines of the form a = b"))?,
            };
            match key.strip_prefix("mapping.") {
                Some(key) => mapping.extend((!value.is_null()).then(|| (key.to_owned(), value))),
                None => fields.extend([(key.to_owned(), value)]),
            }
        }
        fields.insert("mapping".to_owned(), mapping.into());
        Ok(NewConnection(fields))
    }
}

/// Split at the last `=`, since a directory's group names hold some.
fn pairs(lines: &[String]) -> Option<Value> {
    let pair =
        |line: &String| line.rsplit_once('=').map(|(a, b)| (a.trim().to_owned(), json!(b.trim())));
    lines.iter().map(pair).collect::<Option<Map<_, _>>>().map(Value::Object)
}
