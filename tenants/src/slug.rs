//! A tenant's slug: a short name that is a valid DNS label, so that it can be a subdomain.

use std::fmt;
use std::str::FromStr;

use foundation::FieldProblem;
use foundation::secrets::random_token;
use foundation::validation::SlugProblem;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const MAX_CHARS: usize = 63;
/// A slug that is derived from a name is cut to this length. That leaves room for a suffix, and
/// keeps host names readable.
const MAX_DERIVED_CHARS: usize = 40;

/// No tenant may have these slugs, because the operator's own hosts and routes often use them.
const RESERVED: &str = "account admin api app assets auth autoconfig autodiscover billing blog cdn \
    console dashboard docs ftp gateway help id imap localhost login logout mail mx new ns1 ns2 \
    oauth pool pop portal root scim shared signup smtp sso static status support system tenantry \
    www";

/// A tenant's short name: 1 to 63 lower-case letters, digits and hyphens. It does not start or end
/// with a hyphen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, sqlx::Type, ToSchema)]
#[sqlx(transparent, no_pg_array)]
pub struct Slug(String);

impl Slug {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Derives slugs from a tenant's name, in the order in which to try them: the name alone,
    /// then with a number, then with a random suffix.
    pub fn candidates(name: &str) -> impl Iterator<Item = Self> {
        let base = transliterate(name);
        let numbered = ["", "-2", "-3", "-4"].map(str::to_owned);
        let random = std::iter::repeat_with(|| format!("-{}", &random_token()[..8])).take(5);
        let suffixes = numbered.into_iter().chain(random);
        suffixes.filter_map(move |suffix| format!("{base}{suffix}").parse().ok())
    }
}

/// Turns a name in any script into lower-case ASCII words that are joined by hyphens.
fn transliterate(name: &str) -> String {
    let ascii = deunicode::deunicode_with_tofu(name, " ").to_ascii_lowercase().replace('\'', "");
    let words = ascii.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut joined = words.collect::<Vec<_>>().join("-");
    if joined.is_empty() {
        return "tenant".to_owned();
    }
    joined.truncate(MAX_DERIVED_CHARS);
    joined.trim_end_matches('-').to_owned()
}

impl FromStr for Slug {
    type Err = FieldProblem;

    fn from_str(text: &str) -> Result<Self, FieldProblem> {
        let text = text.trim().to_ascii_lowercase();
        let problem = if !text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
            SlugProblem::Characters
        } else if !(1..=MAX_CHARS).contains(&text.len()) {
            SlugProblem::Length
        } else if text.starts_with('-') || text.ends_with('-') {
            SlugProblem::HyphenAtEdge
        } else if text.get(2..4) == Some("--") {
            // RFC 5891 section 4.2.3.1: browsers would show `xn--...` as some other name.
            SlugProblem::LooksLikePunycode
        } else if uuid::Uuid::try_parse(&text).is_ok() {
            SlugProblem::LooksLikeId
        } else if RESERVED.split(' ').any(|reserved| reserved == text) {
            SlugProblem::Reserved
        } else {
            return Ok(Self(text));
        };
        Err(problem.into())
    }
}

impl fmt::Display for Slug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_gives_a_slug() {
        let long = "Very long name ".repeat(13);
        for (name, slug) in [
            ("Acme, Inc.", "acme-inc"),
            ("Müller & Söhne", "muller-sohne"),
            ("O'Brien’s", "obriens"),
            ("Яндекс", "iandeks"),
            ("北京", "bei-jing"),
            ("!!!", "tenant"),
            ("Admin", "admin-2"),
            (&long, "very-long-name-very-long-name-very-long"),
        ] {
            assert_eq!(Slug::candidates(name).next().unwrap().as_str(), slug);
        }
    }

    #[test]
    fn unsafe_and_reserved_slugs_are_rejected() {
        let long = "a".repeat(64);
        let id = uuid::Uuid::nil().to_string();
        for text in
            ["", "a b", "a.b", "-a", "a-", "xn--bcher-kva", "www", "Tenantry", "é", &long, &id]
        {
            assert!(text.parse::<Slug>().is_err(), "{text}");
        }
    }

    proptest::proptest! {
        #[test]
        fn every_derived_slug_parses_to_itself(name in "\\PC{0,60}|[a-f0-9 -]{0,60}") {
            let slugs: Vec<_> = Slug::candidates(&name).collect();
            assert!(slugs.len() >= 5);
            slugs.iter().for_each(|slug| assert_eq!(slug.as_str().parse().as_ref(), Ok(slug)));
        }
    }
}
