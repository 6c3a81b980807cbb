//! Parses and normalises email addresses, so that two spellings of one address compare equal.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

use crate::validation::{FieldProblem, Limit};

/// The limit of RFC 5321 section 4.5.3.1.3, minus the two angle brackets.
const MAX_BYTES: usize = 254;

/// An email address: trimmed, in lower case, with its domain in ASCII.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type, ToSchema)]
#[sqlx(transparent, no_pg_array)]
#[schema(value_type = String, format = Email)]
pub struct Email(String);

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn domain(&self) -> &str {
        self.0.rsplit('@').next().unwrap_or_default()
    }
}

impl FromStr for Email {
    type Err = FieldProblem;

    fn from_str(text: &str) -> Result<Self, FieldProblem> {
        let text: String = text.trim().to_lowercase().nfc().collect();
        check_length(&text)?;

        let (local_part, domain) = text.split_once('@').ok_or(FieldProblem::NotEmail)?;
        if local_part.contains(|c: char| c == '"' || c.is_control() || c.is_whitespace()) {
            return Err(FieldProblem::NotEmail);
        }
        let domain = idna::domain_to_ascii_strict(domain).map_err(|_| FieldProblem::NotEmail)?;
        let address = lettre::Address::new(local_part, domain);
        let email = address.map_err(|_| FieldProblem::NotEmail)?.to_string();

        // The ASCII form of a domain can be longer than the form that was typed.
        check_length(&email)?;
        Ok(Self(email))
    }
}

fn check_length(email: &str) -> Result<(), FieldProblem> {
    if email.len() > MAX_BYTES {
        return Err(FieldProblem::OverLimit(Limit::Bytes(MAX_BYTES)));
    }
    Ok(())
}

impl fmt::Display for Email {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_address_are_equal() {
        assert_eq!(" Ann@Example.COM ".parse::<Email>().unwrap().as_str(), "ann@example.com");
        let composed: Email = "zoë@bücher.example".parse().unwrap();
        assert_eq!(composed, "Zoe\u{308}@xn--bcher-kva.example".parse().unwrap());
    }

    #[test]
    fn malformed_addresses_are_rejected() {
        let long = format!("a@{}.com", "b".repeat(260));
        let malformed =
            ["", "ann", "@x.com", "a@", "a b@x.com", "a@b@x.com", "a\0@x.com", "a@x..com"];
        for text in malformed.into_iter().chain(["a@x.com\r\nBcc: b", "Ann <a@x.com>", &long]) {
            assert!(text.parse::<Email>().is_err(), "{text:?}");
        }
    }
}
