//! The attributes of SCIM users and groups (RFC 7643), and the normalization of a client's JSON to
//! them.
//!
//! A normalized document spells names as the schema does, has values of the right types, and has no
//! unknown, read-only or empty attributes.

use foundation::{ErrorCode, Result};
use serde_json::{Map, Value};

use crate::{items, scim_error};

pub const ENTERPRISE_URN: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";

/// The data type of an attribute (RFC 7643 section 2.3).
#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    String,
    Boolean,
    DateTime,
    Binary,
    /// A URI of a resource of the named type.
    Reference(&'static str),
    Complex,
}

/// The definition of an attribute (RFC 7643 section 2.2).
#[derive(Clone, Copy)]
pub struct Attribute {
    pub name: &'static str,
    pub kind: Type,
    pub sub_attributes: &'static [Attribute],
    pub is_multi_valued: bool,
    /// Every required attribute in these schemas is also unique within the tenant.
    pub is_required: bool,
    pub is_case_exact: bool,
    pub is_read_only: bool,
}

const fn attribute(name: &'static str, kind: Type) -> Attribute {
    Attribute {
        name,
        kind,
        sub_attributes: &[],
        is_multi_valued: false,
        is_required: false,
        is_case_exact: false,
        is_read_only: false,
    }
}

const fn text(name: &'static str) -> Attribute {
    attribute(name, Type::String)
}

const fn complex(name: &'static str, sub_attributes: &'static [Attribute]) -> Attribute {
    Attribute { sub_attributes, ..attribute(name, Type::Complex) }
}

const fn list(name: &'static str, sub_attributes: &'static [Attribute]) -> Attribute {
    Attribute { is_multi_valued: true, ..complex(name, sub_attributes) }
}

const fn read_only(attribute: Attribute) -> Attribute {
    Attribute { is_read_only: true, ..attribute }
}

/// The usual sub-attributes of a multi-valued attribute (RFC 7643 section 2.4).
const fn standard_sub_attributes(value: Type) -> [Attribute; 4] {
    [attribute("value", value), text("display"), text("type"), PRIMARY]
}

const PRIMARY: Attribute = attribute("primary", Type::Boolean);
const STANDARD_SUB_ATTRIBUTES: &[Attribute] = &standard_sub_attributes(Type::String);
const ID: Attribute = read_only(text("id"));
const EXTERNAL_ID: Attribute = Attribute { is_case_exact: true, ..text("externalId") };
const META: Attribute = read_only(complex(
    "meta",
    &[
        text("resourceType"),
        attribute("created", Type::DateTime),
        attribute("lastModified", Type::DateTime),
        text("location"),
    ],
));
const USER_REFERENCE: Attribute = attribute("$ref", Type::Reference("User"));

/// The enterprise extension (RFC 7643 section 4.3). It is modelled as a complex attribute whose
/// name is its URN, which is how it appears in JSON.
pub const ENTERPRISE_EXTENSION: Attribute = complex(
    ENTERPRISE_URN,
    &[
        text("employeeNumber"),
        text("costCenter"),
        text("organization"),
        text("division"),
        text("department"),
        complex("manager", &[text("value"), USER_REFERENCE, read_only(text("displayName"))]),
    ],
);

/// The definition of a resource type: User or Group.
pub struct Schema {
    pub name: &'static str,
    pub urn: &'static str,
    pub attributes: &'static [Attribute],
}

/// The user schema. It leaves out `password`, because Okta sends a placeholder there that is not a
/// secret and must not become the user's password.
pub const USER: Schema = Schema {
    name: "User",
    urn: "urn:ietf:params:scim:schemas:core:2.0:User",
    attributes: &[
        ID,
        EXTERNAL_ID,
        META,
        ENTERPRISE_EXTENSION,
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
        attribute("profileUrl", Type::Reference("external")),
        text("title"),
        text("userType"),
        text("preferredLanguage"),
        text("locale"),
        text("timezone"),
        attribute("active", Type::Boolean),
        list("emails", STANDARD_SUB_ATTRIBUTES),
        list("phoneNumbers", STANDARD_SUB_ATTRIBUTES),
        list("ims", STANDARD_SUB_ATTRIBUTES),
        list("photos", &standard_sub_attributes(Type::Reference("external"))),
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
                read_only(attribute("$ref", Type::Reference("Group"))),
                read_only(text("display")),
            ],
        )),
        list("entitlements", STANDARD_SUB_ATTRIBUTES),
        list("roles", STANDARD_SUB_ATTRIBUTES),
        list("x509Certificates", &standard_sub_attributes(Type::Binary)),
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

/// The attributes that lead to a value, outermost first, such as `name` and then `givenName`.
pub type Path = Vec<&'static Attribute>;

/// Finds an attribute by its name, ignoring case.
pub fn find(attributes: &'static [Attribute], name: &str) -> Option<&'static Attribute> {
    attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
}

/// Resolves a name such as `title` or `name.givenName`.
pub fn resolve_dotted(mut attributes: &'static [Attribute], dotted: &str) -> Option<Path> {
    let mut path = Path::new();
    for name in dotted.split('.') {
        let attribute = find(attributes, name)?;
        attributes = attribute.sub_attributes;
        path.push(attribute);
    }
    Some(path)
}

/// Returns the rest of `text` if it starts with `urn`, ignoring case.
fn strip_urn<'a>(urn: &str, text: &'a str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(urn.len())?;
    start.eq_ignore_ascii_case(urn).then_some(rest)
}

impl Schema {
    /// Resolves an attribute's name, which may start with a schema's URN. The extension's
    /// attributes are also found without their URN, because Entra sends `manager` that way.
    pub fn resolve(&self, name: &str) -> Option<Path> {
        let in_extension = |rest: &str| {
            let extension = find(self.attributes, ENTERPRISE_URN)?;
            Some([vec![extension], resolve_dotted(extension.sub_attributes, rest)?].concat())
        };
        match (strip_urn(self.urn, name), strip_urn(ENTERPRISE_URN, name)) {
            (Some(rest), _) => resolve_dotted(self.attributes, rest.strip_prefix(':')?),
            (_, Some("")) => Some(vec![find(self.attributes, ENTERPRISE_URN)?]),
            (_, Some(rest)) => in_extension(rest.strip_prefix([':', '.'])?),
            _ => resolve_dotted(self.attributes, name).or_else(|| in_extension(name)),
        }
    }

    /// Normalizes a whole resource, and checks that it has the required attributes.
    pub fn normalize(&self, given: &Value) -> Result<Value> {
        if !given.is_object() {
            return Err(scim_error(
                ErrorCode::ScimInvalidSyntax,
                "The body must be a JSON object.",
            ));
        }
        let document = complex(self.name, self.attributes).normalize(given)?;
        let missing = self.attributes.iter().find(|a| a.is_required && document[a.name].is_null());
        match missing {
            Some(Attribute { name, .. }) => {
                Err(scim_error(ErrorCode::ScimInvalidValue, format!("{name} is required.")))
            }
            None => Ok(document),
        }
    }
}

impl Attribute {
    /// Normalizes this attribute's value. An empty value becomes null.
    pub fn normalize(&self, given: &Value) -> Result<Value> {
        if !self.is_multi_valued {
            return self.normalize_single(given);
        }
        let mut values = Vec::new();
        for item in items(given) {
            let value = self.normalize_single(item)?;
            if !value.is_null() {
                values.push(value);
            }
        }
        Ok(if values.is_empty() { Value::Null } else { values.into() })
    }

    /// Normalizes one value, or one item of a multi-valued attribute.
    ///
    /// This also accepts Entra's forms: a boolean as the string `"True"`, and a manager as a bare
    /// id or as a list with one item.
    pub fn normalize_single(&self, given: &Value) -> Result<Value> {
        let must_be = |what| {
            scim_error(ErrorCode::ScimInvalidValue, format!("{} must be {what}.", self.name))
        };
        Ok(match (self.kind, given) {
            (_, Value::Null) => Value::Null,
            (_, Value::String(text)) if text.is_empty() => Value::Null,
            (_, Value::Array(values)) if values.len() <= 1 => {
                self.normalize_single(values.first().unwrap_or_default())?
            }
            (Type::Complex, Value::Object(members)) => self.normalize_object(members)?,
            (Type::Complex, Value::String(_)) if find(self.sub_attributes, "value").is_some() => {
                serde_json::json!({"value": given})
            }
            (Type::Complex, _) => return Err(must_be("an object")),
            (Type::Boolean, Value::Bool(_)) => given.clone(),
            (Type::Boolean, _) => {
                let text = given.as_str().unwrap_or_default().to_ascii_lowercase();
                text.parse::<bool>().map_err(|_| must_be("true or false"))?.into()
            }
            (_, Value::String(_)) => given.clone(),
            (_, Value::Number(number)) => number.to_string().into(),
            _ => return Err(must_be("a string")),
        })
    }

    fn normalize_object(&self, members: &Map<String, Value>) -> Result<Value> {
        let mut normalized = Map::new();
        for (name, value) in members {
            let Some(attribute) = find(self.sub_attributes, name) else { continue };
            if !attribute.is_read_only {
                normalized.insert(attribute.name.to_owned(), attribute.normalize(value)?);
            }
        }
        normalized.retain(|_, value| !value.is_null());
        Ok(if normalized.is_empty() { Value::Null } else { normalized.into() })
    }
}
