//! An e-mail address, normalised in this one place.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

/// RFC 5321 section 4.5.3.1.3, less the angle brackets.
const MAX_BYTES: usize = 254;

/// An e-mail address: trimmed, in lower case, with its domain in ASCII.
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
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || "must be an e-mail address such as name@example.com".to_owned();
        let too_long = || format!("must be at most {MAX_BYTES} bytes");
        let text: String = text.trim().to_lowercase().nfc().collect();
        if text.len() > MAX_BYTES {
            return Err(too_long());
        }
        let (local, domain) = text.split_once('@').ok_or_else(malformed)?;
        if local.contains(|c: char| c == '"' || c.is_control() || c.is_whitespace()) {
            return Err(malformed());
        }
        let domain = idna::domain_to_ascii_strict(domain).map_err(|_| malformed())?;
        let address = lettre::Address::new(local, domain).map_err(|_| malformed())?.to_string();
        if address.len() > MAX_BYTES { Err(too_long()) } else { Ok(Self(address)) }
    }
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
    fn what_is_no_address_is_refused() {
        let long = format!("a@{}.com", "b".repeat(260));
        let wrong = ["", "ann", "@x.com", "a@", "a b@x.com", "a@b@x.com", "a\0@x.com", "a@x..com"];
        for text in wrong.into_iter().chain(["a@x.com\r\nBcc: b", "Ann <a@x.com>", &long]) {
            assert!(text.parse::<Email>().is_err(), "{text:?}");
        }
    }
}
