//! The attributes of users and groups, and bringing what a client sends into their shape.

use foundation::ErrorCode;
use foundation::Result;
use serde_json::{Map, Value};

use crate::{items, refusal};

pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    Boolean,
    Time,
    Binary,
    Reference(&'static str),
    Complex,
}

#[derive(Clone, Copy)]
pub struct Attribute {
    pub name: &'static str,
    pub kind: Type,
    pub parts: &'static [Attribute],
    pub is_multiple: bool,
    /// These are unique too.
    pub is_required: bool,
    pub is_case_exact: bool,
    pub is_read_only: bool,
}

const fn of(name: &'static str, kind: Type) -> Attribute {
    let (is_multiple, is_required, is_case_exact, is_read_only) = (false, false, false, false);
    Attribute { name, kind, parts: &[], is_multiple, is_required, is_case_exact, is_read_only }
}

const fn text(name: &'static str) -> Attribute {
    of(name, Type::Text)
}

const fn complex(name: &'static str, parts: &'static [Attribute]) -> Attribute {
    Attribute { parts, ..of(name, Type::Complex) }
}

const fn list(name: &'static str, parts: &'static [Attribute]) -> Attribute {
    Attribute { is_multiple: true, ..complex(name, parts) }
}

const fn read_only(attribute: Attribute) -> Attribute {
    Attribute { is_read_only: true, ..attribute }
}

const fn labelled(value: Type) -> [Attribute; 4] {
    [of("value", value), text("display"), text("type"), PRIMARY]
}

const PRIMARY: Attribute = of("primary", Type::Boolean);
const LABELLED: &[Attribute] = &labelled(Type::Text);
const ID: Attribute = read_only(text("id"));
const EXTERNAL_ID: Attribute = Attribute { is_case_exact: true, ..text("externalId") };
const META: Attribute = read_only(complex(
    "meta",
    &[
        text("resourceType"),
        of("created", Type::Time),
        of("lastModified", Type::Time),
        text("location"),
    ],
));
const USER_REFERENCE: Attribute = of("$ref", Type::Reference("User"));

/// The extension is held as a complex attribute, under its URN.
pub const EXTENSION: Attribute = complex(
    ENTERPRISE,
    &[
        text("employeeNumber"),
        text("costCenter"),
        text("organization"),
        text("division"),
        text("department"),
        complex("manager", &[text("value"), USER_REFERENCE, read_only(text("displayName"))]),
    ],
);

pub struct Schema {
    pub name: &'static str,
    pub urn: &'static str,
    pub attributes: &'static [Attribute],
}

/// `password` is left out: Okta sends a placeholder that is no secret.
pub const USER: Schema = Schema {
    name: "User",
    urn: "urn:ietf:params:scim:schemas:core:2.0:User",
    attributes: &[
        ID,
        EXTERNAL_ID,
        META,
        EXTENSION,
        Attribute { is_required: true, ..text("userName") },
        complex(
            "name",
            &[
                text("formatted"),
                text("familyName"),
                text("givenName"),
                text("middleName"),
                text("honorificPrefix"),
                text("honorificSuffix"),
            ],
        ),
        text("displayName"),
        text("nickName"),
        of("profileUrl", Type::Reference("external")),
        text("title"),
        text("userType"),
        text("preferredLanguage"),
        text("locale"),
        text("timezone"),
        of("active", Type::Boolean),
        list("emails", LABELLED),
        list("phoneNumbers", LABELLED),
        list("ims", LABELLED),
        list("photos", &labelled(Type::Reference("external"))),
        list(
            "addresses",
            &[
                text("formatted"),
                text("streetAddress"),
                text("locality"),
                text("region"),
                text("postalCode"),
                text("country"),
                text("type"),
                PRIMARY,
            ],
        ),
        read_only(list(
            "groups",
            &[
                read_only(text("value")),
                read_only(of("$ref", Type::Reference("Group"))),
                read_only(text("display")),
            ],
        )),
        list("entitlements", LABELLED),
        list("roles", LABELLED),
        list("x509Certificates", &labelled(Type::Binary)),
    ],
};

pub const GROUP: Schema = Schema {
    name: "Group",
    urn: "urn:ietf:params:scim:schemas:core:2.0:Group",
    attributes: &[
        ID,
        EXTERNAL_ID,
        META,
        Attribute { is_required: true, ..text("displayName") },
        list("members", &[text("value"), USER_REFERENCE, read_only(text("display"))]),
    ],
};

/// An attribute, after those that hold it.
pub type Path = Vec<&'static Attribute>;

pub fn find(among: &'static [Attribute], name: &str) -> Option<&'static Attribute> {
    among.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
}

/// `a` or `a.b`.
pub fn descend(mut among: &'static [Attribute], dotted: &str) -> Option<Path> {
    let step = |name| find(among, name).inspect(|found| among = found.parts);
    dotted.split('.').map(step).collect()
}

fn after<'a>(urn: &str, text: &'a str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(urn.len())?;
    start.eq_ignore_ascii_case(urn).then_some(rest)
}

impl Schema {
    /// Entra names `manager` without its extension.
    pub fn resolve(&self, name: &str) -> Option<Path> {
        let in_extension = |rest: &str| {
            let extension = find(self.attributes, ENTERPRISE)?;
            Some([vec![extension], descend(extension.parts, rest)?].concat())
        };
        match (after(self.urn, name), after(ENTERPRISE, name)) {
            (Some(rest), _) => descend(self.attributes, rest.strip_prefix(':')?),
            (_, Some("")) => Some(vec![find(self.attributes, ENTERPRISE)?]),
            (_, Some(rest)) => in_extension(rest.strip_prefix([':', '.'])?),
            _ => descend(self.attributes, name).or_else(|| in_extension(name)),
        }
    }

    /// What can be written of a whole resource. Attributes that we do not know are left out.
    pub fn read(&self, given: &Value) -> Result<Value> {
        if !given.is_object() {
            return Err(refusal(ErrorCode::ScimInvalidSyntax, "The body must be a JSON object."));
        }
        let document = complex(self.name, self.attributes).read(given)?;
        let missing = self.attributes.iter().find(|a| a.is_required && document[a.name].is_null());
        match missing {
            Some(Attribute { name, .. }) => {
                Err(refusal(ErrorCode::ScimInvalidValue, format!("{name} is required.")))
            }
            None => Ok(document),
        }
    }
}

impl Attribute {
    /// Null if nothing is in it.
    pub fn read(&self, given: &Value) -> Result<Value> {
        if !self.is_multiple {
            return self.read_one(given);
        }
        let mut all =
            items(given).iter().map(|item| self.read_one(item)).collect::<Result<Vec<_>>>()?;
        all.retain(|item| !item.is_null());
        Ok(if all.is_empty() { Value::Null } else { all.into() })
    }

    /// Entra writes booleans as `"True"`, and a manager as an id or a list of one.
    pub fn read_one(&self, given: &Value) -> Result<Value> {
        let wrong =
            |what| refusal(ErrorCode::ScimInvalidValue, format!("{} must be {what}.", self.name));
        Ok(match (self.kind, given) {
            (_, Value::Null) => Value::Null,
            (_, Value::String(text)) if text.is_empty() => Value::Null,
            (_, Value::Array(all)) if all.len() <= 1 => {
                self.read_one(all.first().unwrap_or_default())?
            }
            (Type::Complex, Value::Object(members)) => {
                let mut read = Map::new();
                for (name, value) in members {
                    if let Some(part) = find(self.parts, name).filter(|part| !part.is_read_only) {
                        read.insert(part.name.to_owned(), part.read(value)?);
                    }
                }
                read.retain(|_, value| !value.is_null());
                if read.is_empty() { Value::Null } else { read.into() }
            }
            (Type::Complex, Value::String(_)) if find(self.parts, "value").is_some() => {
                serde_json::json!({"value": given})
            }
            (Type::Complex, _) => return Err(wrong("an object")),
            (Type::Boolean, Value::Bool(_)) => given.clone(),
            (Type::Boolean, _) => {
                let word = given.as_str().unwrap_or_default().to_ascii_lowercase();
                word.parse::<bool>().map_err(|_| wrong("true or false"))?.into()
            }
            (_, Value::String(_)) => given.clone(),
            (_, Value::Number(number)) => number.to_string().into(),
            _ => return Err(wrong("a string")),
        })
    }
}
