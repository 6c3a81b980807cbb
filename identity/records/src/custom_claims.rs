//! The `[claims.NAME]` sections of the config, which declare custom claims for tokens.
//!
//! A claim takes its value from a key in the tenant's metadata or in the member's attributes.

use std::collections::BTreeMap;
use std::sync::Arc;

use foundation::config::Checker;
use foundation::{FieldProblem, Invalid, text_enum};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use tenants::Tenant;

use crate::members::Member;

const MAX_CLAIMS: usize = 50;
const MAX_VALUE_BYTES: usize = 1024;
/// The claims that Tenantry sets itself, and those that JWT, OAuth and OpenID libraries act on.
const RESERVED_NAMES: &str = "iss sub aud exp nbf iat jti sid azp acr amr act cnf scope scp nonce \
    at_hash c_hash auth_time client_id active token_type username roles groups preferred_username \
    email email_verified name locale";

text_enum! {
    Kind {
        Text = "string",
        Number = "number",
        Boolean = "boolean",
        Texts = "strings",
    }
}

text_enum! {
    Source {
        Tenant = "tenant",
        User = "user",
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Claim {
    /// The type that the claim's value must have
    #[serde(rename = "type")]
    kind: Kind,
    /// Where the value comes from: the tenant's metadata or the user's attributes
    from: Source,
    /// The key in that metadata or those attributes. By default the claim's name
    key: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct CustomClaims(Arc<BTreeMap<String, Claim>>);

impl Claim {
    /// Returns the key that holds the value of the claim called `name`.
    fn source_key<'a>(&'a self, name: &'a str) -> &'a str {
        self.key.as_deref().unwrap_or(name)
    }

    /// Whether the value has the declared type and is within the size limit.
    fn accepts(&self, value: &Value) -> bool {
        let has_type = match self.kind {
            Kind::Text => value.is_string(),
            Kind::Number => value.is_number(),
            Kind::Boolean => value.is_boolean(),
            Kind::Texts => value.as_array().is_some_and(|items| items.iter().all(Value::is_string)),
        };
        has_type && value.to_string().len() <= MAX_VALUE_BYTES
    }
}

impl CustomClaims {
    pub fn check(&self, checker: &mut Checker) {
        if self.0.len() > MAX_CLAIMS {
            checker.problem("claims", format!("must be at most {MAX_CLAIMS}"));
        }
        for name in self.0.keys() {
            if name.starts_with("tenant_")
                || RESERVED_NAMES.split(' ').any(|reserved| reserved == name)
            {
                checker.problem(format!("claims.{name}"), "this name is reserved; choose another");
            }
        }
    }

    /// Returns the custom claims for a token. A value that is missing or does not match its
    /// declaration is left out. A client's own token has no `member`.
    pub fn of(&self, tenant: &Tenant, member: Option<&Member>) -> Map<String, Value> {
        let mut claims = Map::new();
        for (name, claim) in self.0.iter() {
            let key = claim.source_key(name);
            let value = match claim.from {
                Source::Tenant => tenant.metadata.get(key),
                Source::User => member.and_then(|member| member.attributes.get(key)),
            };
            if let Some(value) = value.filter(|value| claim.accepts(value)) {
                claims.insert(name.clone(), value.clone());
            }
        }
        claims
    }

    /// Lists the claims that are filled from members' attributes, each with its attribute's key.
    fn user_claims(&self) -> impl Iterator<Item = (&str, &Claim)> {
        self.0
            .iter()
            .filter(|(_, claim)| claim.from == Source::User)
            .map(|(name, claim)| (claim.source_key(name), claim))
    }

    fn claim_for_attribute(&self, key: &str) -> Option<&Claim> {
        let (_, claim) = self.user_claims().find(|(source_key, _)| *source_key == key)?;
        Some(claim)
    }

    /// Returns the keys of the attributes that a member can have.
    pub fn attribute_keys(&self) -> Vec<&str> {
        self.user_claims().map(|(key, _)| key).collect()
    }

    pub fn has_attribute(&self, key: &str) -> bool {
        self.claim_for_attribute(key).is_some()
    }

    /// Converts strings, such as those that a provider sent, to the declared type of the attribute
    /// `key`.
    ///
    /// Returns `None` if the attribute is not declared or the strings do not match its type, and
    /// JSON `null` if there are no strings.
    pub fn parse_attribute(&self, key: &str, texts: &[String]) -> Option<Value> {
        let claim = self.claim_for_attribute(key)?;
        let Some(first) = texts.first() else { return Some(Value::Null) };
        let value: Value = match claim.kind {
            Kind::Text => first.as_str().into(),
            Kind::Texts => texts.into(),
            Kind::Number | Kind::Boolean => first.to_lowercase().parse().ok()?,
        };
        let is_valid = claim.accepts(&value) && foundation::http::find_nul(&value).is_none();
        is_valid.then_some(value)
    }

    /// Adds a problem to `invalid` for each attribute that is not declared or has the wrong type.
    /// `prefix` goes before each field's name.
    pub fn check_attributes(
        &self,
        attributes: Option<&Map<String, Value>>,
        invalid: &mut Invalid,
        prefix: &str,
    ) {
        for (key, value) in attributes.into_iter().flatten() {
            let field = format!("{prefix}attributes.{key}");
            let Some(claim) = self.claim_for_attribute(key) else {
                invalid.add(field, FieldProblem::UnknownAttribute);
                continue;
            };
            if !claim.accepts(value) {
                let kind = claim.kind.to_string();
                invalid.add(
                    field,
                    FieldProblem::WrongAttributeType { kind, max_bytes: MAX_VALUE_BYTES },
                );
            }
        }
    }
}
