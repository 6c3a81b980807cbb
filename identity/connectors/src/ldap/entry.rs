//! Reads one entry of an LDAP search result.

use std::collections::BTreeMap;

use ldap3::ResultEntry;
use ldap3::asn1::StructureTag;

/// The BER tag number of a `SearchResultEntry` (RFC 4511 section 4.5.2).
const SEARCH_RESULT_ENTRY: u64 = 4;
/// The `ACCOUNTDISABLE` flag of Active Directory's `userAccountControl`.
const ACCOUNT_DISABLED: u32 = 2;
/// Active Directory counts time in ticks of 100 nanoseconds since the year 1601.
const TICKS_PER_SECOND: i64 = 10_000_000;
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

pub struct Entry {
    pub dn: String,
    attributes: BTreeMap<String, Vec<Vec<u8>>>,
}

impl Entry {
    /// Returns `None` for a referral or a malformed entry. The parser of `ldap3` panics on those.
    pub fn parse(result: ResultEntry) -> Option<Self> {
        // An entry and each of its attributes have the same shape: a name, then a list.
        let name_and_list = |tag: StructureTag| {
            let [name, list]: [_; 2] = tag.expect_constructed()?.try_into().ok()?;
            Some((String::from_utf8(name.expect_primitive()?).ok()?, list.expect_constructed()?))
        };
        let (dn, attribute_tags) = name_and_list(result.0.match_id(SEARCH_RESULT_ENTRY)?)?;

        let mut attributes = BTreeMap::new();
        for (name, tags) in attribute_tags.into_iter().filter_map(name_and_list) {
            let values = tags.into_iter().filter_map(StructureTag::expect_primitive).collect();
            attributes.insert(name, values);
        }
        Some(Self { dn, attributes })
    }

    /// Returns an attribute's raw values. The name ignores letter case.
    pub fn bytes(&self, name: &str) -> &[Vec<u8>] {
        let found = self.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map_or(&[], |(_, values)| values)
    }

    /// Returns an attribute's first value, if it is UTF-8.
    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.bytes(name).first()?).ok()
    }

    /// Returns all attributes as text, with binary values in hex.
    pub fn text_attributes(&self) -> BTreeMap<String, Vec<String>> {
        let mut attributes = BTreeMap::new();
        for (name, values) in &self.attributes {
            let texts = values.iter().map(|value| value_to_text(name, value)).collect();
            attributes.insert(name.clone(), texts);
        }
        attributes
    }

    /// Whether the entry is marked as disabled by Active Directory, by 389 Directory Server or by
    /// OpenLDAP's password policy.
    pub fn is_disabled(&self) -> bool {
        let flags = self.text("userAccountControl").and_then(|flags| flags.parse::<u32>().ok());
        flags.is_some_and(|flags| flags & ACCOUNT_DISABLED != 0)
            || self.text("nsAccountLock").is_some_and(|lock| lock.eq_ignore_ascii_case("true"))
            || self.text("pwdAccountLockedTime") == Some("000001010000Z")
    }

    /// Whether Active Directory's `accountExpires` has passed at the Unix time `now`. A value of 0
    /// means that the account never expires.
    pub fn has_expired(&self, now: i64) -> bool {
        let end = self.text("accountExpires").and_then(|ticks| ticks.parse::<i64>().ok());
        end.is_some_and(|ticks| {
            ticks != 0 && ticks / TICKS_PER_SECOND - SECONDS_FROM_1601_TO_1970 <= now
        })
    }

    /// Whether only some of the attribute's values were sent. Active Directory sends a long list in
    /// ranges, under names such as `memberOf;range=0-1499`.
    pub fn is_truncated(&self, name: &str) -> bool {
        let ranged = format!("{name};range=").to_lowercase();
        self.attributes.keys().any(|key| key.to_lowercase().starts_with(&ranged))
    }
}

/// Returns the value as text, or in hex if it is binary.
pub fn value_to_text(name: &str, value: &[u8]) -> String {
    // A GUID is binary even when its bytes happen to be valid UTF-8.
    let is_guid = name.eq_ignore_ascii_case("objectGUID");
    match str::from_utf8(value) {
        Ok(text) if !is_guid && !text.contains(char::is_control) => text.to_owned(),
        _ => hex::encode(value),
    }
}

/// Returns the value of a DN's first component, such as `Sales` for `cn=Sales,ou=Groups`. The
/// escapes of RFC 4514 section 2.4 are decoded.
pub fn first_rdn_value(dn: &str) -> String {
    let mut rest = dn.split_once('=').map_or(dn, |(_, after)| after).as_bytes();
    let mut value = Vec::new();
    loop {
        let (byte, after) = match rest {
            [] | [b',' | b'+', ..] => return String::from_utf8_lossy(&value).into_owned(),
            [b'\\', high, low, after @ ..] if let Ok(byte) = hex::decode([*high, *low]) => {
                (byte[0], after)
            }
            [b'\\', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
        };
        value.push(byte);
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_account_expires_at_its_time_or_never() {
        let is_expired_in_2020 = |ticks: &str| {
            let attributes = [("accountExpires".to_owned(), vec![ticks.into()])].into();
            super::Entry { dn: String::new(), attributes }.has_expired(1_577_836_800)
        };
        let ends = ["132223104000000000", "132223104010000000", "0", "9223372036854775807"];
        assert_eq!(ends.map(is_expired_in_2020), [true, false, false, false]);
    }

    #[test]
    fn both_spellings_of_an_escape_give_one_name() {
        for dn in [r"cn=Smith\2C Zo\C3\AB (HR),ou=x", r"CN=Smith\, Zoë (HR)+uid=1,ou=x"] {
            assert_eq!(super::first_rdn_value(dn), "Smith, Zoë (HR)");
        }
    }

    proptest::proptest! {
        #[test]
        fn an_escaped_name_reads_back(name in "[a-f0-9 ,+=#\\\\\"é]*|\\PC*") {
            let dn = format!("cn={},ou=x", ldap3::dn_escape(&name));
            assert_eq!(super::first_rdn_value(&dn), name);
        }
    }
}
