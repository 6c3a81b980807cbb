//! Turns a connection's settings into form fields, and the posted fields back into settings.

use foundation::i18n::Message;
use foundation::{Error, FieldProblem, Result};
use identity::NewConnection;
use serde_json::{Map, Value, json};

use super::protocols::{COMMON_ADVANCED, COMMON_BASIC, ENABLED, Input, Protocol, Setting};
use crate::ui::format::json_as_text;
use crate::ui::{Field, PageContext};

pub struct ConnectionForm<'a> {
    page: &'a PageContext,
    pub protocol: &'static Protocol,
    /// The settings of an existing connection, as the API shows them.
    saved: Option<&'a Value>,
    /// Whether the fields are part of the form for a new tenant. That form holds the basic fields
    /// of every protocol, so each name gets a prefix and no field is marked as required.
    is_nested: bool,
}

impl<'a> ConnectionForm<'a> {
    pub fn blank(page: &'a PageContext, protocol: &'static Protocol) -> Self {
        Self { page, protocol, saved: None, is_nested: false }
    }

    pub fn nested(page: &'a PageContext, protocol: &'static Protocol) -> Self {
        Self { is_nested: true, ..Self::blank(page, protocol) }
    }

    pub fn for_saved(page: &'a PageContext, saved: &'a Value) -> Result<Self> {
        let protocol = Protocol::named(saved["type"].as_str().unwrap_or_default())?;
        Ok(Self { saved: Some(saved), ..Self::blank(page, protocol) })
    }

    pub fn basic_fields(&self) -> Vec<Field<'a>> {
        self.basic_settings().iter().map(|setting| self.field(setting)).collect()
    }

    pub fn advanced_fields(&self) -> Vec<Field<'a>> {
        self.advanced_settings().iter().map(|setting| self.field(setting)).collect()
    }

    fn basic_settings(&self) -> Vec<Setting> {
        let mut settings = [self.protocol.basic, COMMON_BASIC].concat();
        if self.saved.is_some() {
            settings.push(ENABLED);
        }
        settings
    }

    fn advanced_settings(&self) -> Vec<Setting> {
        if self.is_nested { Vec::new() } else { [self.protocol.advanced, COMMON_ADVANCED].concat() }
    }

    fn field_name(&self, key: &str) -> String {
        if self.is_nested { format!("{}-{key}", self.protocol.name) } else { key.to_owned() }
    }

    fn saved_value(&self, key: &str) -> Option<&'a Value> {
        self.saved?.pointer(&format!("/{}", key.replace('.', "/")))
    }

    fn field(&self, setting: &Setting) -> Field<'a> {
        let value = self.saved_value(setting.key).map(as_field_text).unwrap_or_default();
        let mut field = self.page.field(self.field_name(setting.key), setting.label).value(value);
        if let Some(hint) = setting.hint {
            field = field.hint(hint);
        }
        if self.is_nested {
            field = field.error_path(format!("connection.{}", setting.key));
        }
        match setting.input {
            Input::RequiredText if !self.is_nested => field.required(),
            Input::RequiredText | Input::Text => field,
            Input::Secret if self.saved.is_some() => {
                field.input_type("password").hint(Message::SsoSecretKept)
            }
            Input::Secret => field.input_type("password"),
            Input::MultilineText | Input::List | Input::Map => field.textarea(),
            Input::Checkbox => field.checkbox(),
            Input::OneOf(values) => field.choice("", Message::SsoUsual).choices(values),
        }
    }

    /// Parses the posted form into a request that creates a connection.
    pub fn parse_new(&self, name: &str) -> Result<NewConnection> {
        let NewConnection(mut fields) = self.parse()?;
        fields.insert("name".to_owned(), name.into());
        fields.insert("type".to_owned(), self.protocol.name.into());
        Ok(NewConnection(fields))
    }

    /// Parses the posted form into the JSON that the API takes.
    pub fn parse(&self) -> Result<NewConnection> {
        let mut fields = Map::new();
        let mut mapping = Map::new();
        for setting in [self.basic_settings(), self.advanced_settings()].concat() {
            let name = self.field_name(setting.key);
            let value = if self.page.form.has(&name) {
                self.parse_filled_field(&setting, &name)?
            } else if matches!(setting.input, Input::Secret) {
                // Leaving the key out keeps the saved secret.
                continue;
            } else {
                self.value_of_empty_field(&setting)?
            };

            match setting.key.strip_prefix("mapping.") {
                Some(_) if value.is_null() => continue,
                Some(key) => mapping.insert(key.to_owned(), value),
                None => fields.insert(setting.key.to_owned(), value),
            };
        }
        fields.insert("mapping".to_owned(), mapping.into());
        Ok(NewConnection(fields))
    }

    fn parse_filled_field(&self, setting: &Setting, name: &str) -> Result<Value> {
        let form = &self.page.form;
        Ok(match setting.input {
            Input::Checkbox => true.into(),
            Input::RequiredText | Input::Text | Input::OneOf(_) => form.text(name).trim().into(),
            Input::Secret | Input::MultilineText => form.text(name).replace("\r\n", "\n").into(),
            Input::List => form.lines(name).into(),
            Input::Map => parse_map(&form.lines(name))
                .ok_or_else(|| Error::invalid(setting.key, FieldProblem::NotKeyValueLines))?,
        })
    }

    /// Most empty fields become `null`, which resets the setting to its default.
    fn value_of_empty_field(&self, setting: &Setting) -> Result<Value> {
        match setting.input {
            Input::Checkbox => Ok(false.into()),
            Input::RequiredText => Err(Error::invalid(setting.key, FieldProblem::Required)),
            // The form shows an empty list and `null` alike, but they can mean "none" and "all".
            // So an empty list that was saved through the API must stay an empty list.
            Input::List | Input::Map => match self.saved_value(setting.key) {
                Some(saved) if *saved == json!([]) || *saved == json!({}) => Ok(saved.clone()),
                _ => Ok(Value::Null),
            },
            Input::Text | Input::Secret | Input::MultilineText | Input::OneOf(_) => Ok(Value::Null),
        }
    }
}

fn as_field_text(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(json_as_text).collect::<Vec<_>>().join("\n"),
        Value::Object(map) => {
            map.iter().map(|(key, value)| format!("{key} = {}\n", json_as_text(value))).collect()
        }
        other => json_as_text(other),
    }
}

/// Splits each line at its last `=`, because the key may be an LDAP name such as `cn=admins`.
fn parse_map(lines: &[String]) -> Option<Value> {
    let mut map = Map::new();
    for line in lines {
        let (key, value) = line.rsplit_once('=')?;
        map.insert(key.trim().to_owned(), value.trim().into());
    }
    Some(Value::Object(map))
}
