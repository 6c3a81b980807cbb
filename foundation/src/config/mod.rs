//! Types for values in the config file: durations, IP ranges and secrets.

mod checker;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use chrono::TimeDelta;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use checker::{Checker, check_name};

use crate::FieldProblem;
use crate::validation::Limit;

/// Implements `JsonSchema` with the given schema, for a config type that has its own parser.
#[macro_export]
macro_rules! impl_json_schema {
    ($name:ident, $schema:tt) => {
        impl $crate::schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut $crate::schemars::SchemaGenerator) -> $crate::schemars::Schema {
                $crate::schemars::json_schema!($schema)
            }
        }
    };
}

impl_json_schema!(Span, { "title": "duration", "type": "string" });
impl_json_schema!(IpRange, { "title": "address or range", "type": "string" });
impl_json_schema!(Secret, {
    "title": "secret",
    "type": ["string", "object"],
    "patternProperties": { "^(env|file)$": { "type": "string" } },
    "additionalProperties": false,
    "minProperties": 1,
    "maxProperties": 1,
});

/// A duration written as `30s`, `15m` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub TimeDelta);

impl Span {
    const MAX_DAYS: i64 = 3650;

    pub fn to_std(self) -> std::time::Duration {
        self.0.to_std().unwrap_or_default()
    }
}

impl TryFrom<String> for Span {
    type Error = FieldProblem;

    fn try_from(text: String) -> Result<Self, FieldProblem> {
        let parsed = humantime::parse_duration(&text).map_err(|_| FieldProblem::NotDuration)?;
        match TimeDelta::from_std(parsed) {
            Ok(delta) if delta <= TimeDelta::days(Self::MAX_DAYS) => Ok(Self(delta)),
            _ => Err(FieldProblem::OverLimit(Limit::Days(Self::MAX_DAYS))),
        }
    }
}

/// Uses the largest unit that divides the duration evenly.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [(&str, i64); 4] =
            [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000)];

        let millis = self.0.num_milliseconds();
        for (unit, millis_per_unit) in UNITS {
            if millis % millis_per_unit == 0 {
                return write!(f, "{}{unit}", millis / millis_per_unit);
            }
        }
        write!(f, "{millis}ms")
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A range of IP addresses such as `10.0.0.0/8`, or a single address.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct IpRange(ipnet::IpNet);

impl IpRange {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl TryFrom<String> for IpRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if let Ok(range) = text.parse() {
            return Ok(Self(range));
        }
        match text.parse::<IpAddr>() {
            Ok(address) => Ok(Self(address.into())),
            Err(_) => Err("must be an address or a range such as 10.0.0.0/8"),
        }
    }
}

/// A secret in the config, written as a string, as `{ env = "NAME" }` or as `{ file = "path" }`.
///
/// In the last two forms, the value is empty until [`Checker::secret`] has loaded it.
#[derive(Clone)]
pub struct Secret {
    /// Where to load the value from, or `None` if the config contains the value itself.
    source: Option<Source>,
    value: String,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Source {
    Env(String),
    File(PathBuf),
}

impl Secret {
    /// The secret's value. Do not log it or put it in an error message.
    pub fn expose(&self) -> &str {
        &self.value
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct SecretVisitor;

        impl<'de> Visitor<'de> for SecretVisitor {
            type Value = Secret;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(r#"a string, { env = "NAME" } or { file = "path" }"#)
            }

            fn visit_str<E: de::Error>(self, value: &str) -> Result<Secret, E> {
                Ok(Secret { source: None, value: value.to_owned() })
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Secret, A::Error> {
                let source = Source::deserialize(de::value::MapAccessDeserializer::new(&mut map))?;
                if map.next_key::<de::IgnoredAny>()?.is_some() {
                    return Err(de::Error::custom("takes either env or file, and nothing else"));
                }
                Ok(Secret { source: Some(source), value: String::new() })
            }
        }

        deserializer.deserialize_any(SecretVisitor)
    }
}
