//! The `[claims.NAME]` sections of the config: the operator's own claims.

use std::collections::BTreeMap;
use std::sync::Arc;

use foundation::config::Checker;
use foundation::{Invalid, text_enum};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use tenants::Tenant;

use crate::members::Member;

const MAX_CLAIMS: usize = 50;
const MAX_VALUE_BYTES: usize = 1024;
/// Ours, and those that JWT, OAuth and OpenID libraries act on.
const RESERVED: &str = "iss sub aud exp nbf iat jti sid azp acr amr act cnf scope scp nonce \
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
    /// What its values must be
    #[serde(rename = "type")]
    kind: Kind,
    /// The tenant's metadata or the user's attributes
    from: Source,
    /// Its key there; by default the claim's name
    key: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct CustomClaims(Arc<BTreeMap<String, Claim>>);

impl Claim {
    fn fits(&self, value: &Value) -> bool {
        let is_kind = match self.kind {
            Kind::Text => value.is_string(),
            Kind::Number => value.is_number(),
            Kind::Boolean => value.is_boolean(),
            Kind::Texts => value.as_array().is_some_and(|all| all.iter().all(Value::is_string)),
        };
        is_kind && value.to_string().len() <= MAX_VALUE_BYTES
    }
}

impl CustomClaims {
    pub fn check(&self, checker: &mut Checker) {
        if self.0.len() > MAX_CLAIMS {
            checker.problem("claims", format!("must be at most {MAX_CLAIMS}"));
        }
        for name in self.0.keys() {
            if name.starts_with("tenant_") || RESERVED.split(' ').any(|ours| ours == name) {
                checker.problem(format!("claims.{name}"), "this name is reserved; choose another");
            }
        }
    }

    fn keyed(&self) -> impl Iterator<Item = (&str, &str, &Claim)> {
        (self.0.iter())
            .map(|(name, claim)| (name.as_str(), claim.key.as_deref().unwrap_or(name), claim))
    }

    /// A value that is absent, or does not fit its declaration, is left out.
    pub fn of(&self, tenant: &Tenant, member: Option<&Member>) -> Map<String, Value> {
        let filled = self.keyed().filter_map(|(name, key, claim)| {
            let value = match claim.from {
                Source::Tenant => tenant.metadata.get(key),
                Source::User => member?.attributes.get(key),
            };
            Some((name.to_owned(), value.filter(|value| claim.fits(value))?.clone()))
        });
        filled.collect()
    }

    fn of_attribute(&self, key: &str) -> Option<&Claim> {
        self.keyed()
            .find(|(_, own, claim)| claim.from == Source::User && *own == key)
            .map(|found| found.2)
    }

    pub fn attribute_keys(&self) -> Vec<&str> {
        self.keyed()
            .filter(|(.., claim)| claim.from == Source::User)
            .map(|(_, key, _)| key)
            .collect()
    }

    pub fn has_attribute(&self, key: &str) -> bool {
        self.of_attribute(key).is_some()
    }

    /// A provider's texts as the value of an attribute, if they fit. Without any it is null.
    pub fn parse_attribute(&self, key: &str, texts: &[String]) -> Option<Value> {
        let (claim, Some(first)) = (self.of_attribute(key)?, texts.first()) else {
            return Some(Value::Null);
        };
        let value = match claim.kind {
            Kind::Text => first.as_str().into(),
            Kind::Texts => texts.into(),
            Kind::Number | Kind::Boolean => first.to_lowercase().parse().ok()?,
        };
        Some(value).filter(|value| claim.fits(value) && foundation::http::find_nul(value).is_none())
    }

    pub fn check_attributes(
        &self,
        attributes: Option<&Map<String, Value>>,
        invalid: &mut Invalid,
        prefix: &str,
    ) {
        for (given, value) in attributes.into_iter().flatten() {
            let field = format!("{prefix}attributes.{given}");
            match self.of_attribute(given) {
                None => invalid.add(field, "is not the key of any claim in the config"),
                Some(claim) if !claim.fits(value) => {
                    invalid.add(
                        field,
                        format!(
                            "must be of type {}, in at most {MAX_VALUE_BYTES} bytes",
                            claim.kind
                        ),
                    );
                }
                Some(_) => {}
            }
        }
    }
}
