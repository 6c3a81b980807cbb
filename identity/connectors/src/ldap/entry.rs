//! A search result, and what it says about a person.

use std::collections::BTreeMap;

use ldap3::ResultEntry;
use ldap3::asn1::StructureTag;

pub struct Entry {
    pub dn: String,
    attributes: BTreeMap<String, Vec<Vec<u8>>>,
}

impl Entry {
    /// `None` for a referral or a malformed entry, at which the library's own reader panics.
    pub fn read(found: ResultEntry) -> Option<Self> {
        let pair = |tag: StructureTag| {
            let [name, list]: [_; 2] = tag.expect_constructed()?.try_into().ok()?;
            Some((String::from_utf8(name.expect_primitive()?).ok()?, list.expect_constructed()?))
        };
        let (dn, attributes) = pair(found.0.match_id(4)?)?;
        let attributes = attributes.into_iter().filter_map(pair).map(|(name, values)| {
            (name, values.into_iter().filter_map(StructureTag::expect_primitive).collect())
        });
        Some(Self { dn, attributes: attributes.collect() })
    }

    pub fn bytes(&self, name: &str) -> &[Vec<u8>] {
        let found = self.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map_or(&[], |(_, values)| values)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.bytes(name).first()?).ok()
    }

    /// Binary values are given in hex.
    pub fn texts(&self) -> BTreeMap<String, Vec<String>> {
        let all = |(name, values): (&String, &Vec<Vec<u8>>)| {
            (name.clone(), values.iter().map(|value| as_text(name, value)).collect())
        };
        self.attributes.iter().map(all).collect()
    }

    /// As Active Directory, 389 Directory Server and OpenLDAP's password policy mark it.
    pub fn is_disabled(&self) -> bool {
        let flags = self.text("userAccountControl").and_then(|flags| flags.parse::<u32>().ok());
        flags.is_some_and(|flags| flags & 2 != 0)
            || self.text("nsAccountLock").is_some_and(|lock| lock.eq_ignore_ascii_case("true"))
            || self.text("pwdAccountLockedTime") == Some("000001010000Z")
    }

    /// Active Directory counts in tenths of a microsecond from 1601, and 0 means never.
    pub fn has_expired(&self, now: i64) -> bool {
        let end = self.text("accountExpires").and_then(|ticks| ticks.parse::<i64>().ok());
        end.is_some_and(|ticks| ticks != 0 && ticks / 10_000_000 - 11_644_473_600 <= now)
    }

    /// Active Directory sends a long list in ranges.
    pub fn has_part_of(&self, name: &str) -> bool {
        let ranged = format!("{name};range=").to_lowercase();
        self.attributes.keys().any(|key| key.to_lowercase().starts_with(&ranged))
    }
}

/// A GUID is binary even when its bytes happen to be UTF-8.
pub fn as_text(name: &str, value: &[u8]) -> String {
    let text = str::from_utf8(value).ok().filter(|text| !text.contains(char::is_control));
    let text = text.filter(|_| !name.eq_ignore_ascii_case("objectGUID"));
    text.map_or_else(|| hex::encode(value), str::to_owned)
}

/// The value of a DN's first part, without the escapes of RFC 4514 section 2.4.
pub fn first_value(dn: &str) -> String {
    let (mut rest, mut value) = (dn.split_once('=').map_or(dn, |(_, v)| v).as_bytes(), Vec::new());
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
        let in_2020 = |ticks: &str| {
            let attributes = [("accountExpires".to_owned(), vec![ticks.into()])].into();
            super::Entry { dn: String::new(), attributes }.has_expired(1_577_836_800)
        };
        let ends = ["132223104000000000", "132223104010000000", "0", "9223372036854775807"];
        assert_eq!(ends.map(in_2020), [true, false, false, false]);
    }

    #[test]
    fn both_spellings_of_an_escape_give_one_name() {
        for dn in [r"cn=Smith\2C Zo\C3\AB (HR),ou=x", r"CN=Smith\, Zoë (HR)+uid=1,ou=x"] {
            assert_eq!(super::first_value(dn), "Smith, Zoë (HR)");
        }
    }

    proptest::proptest! {
        #[test]
        fn an_escaped_name_reads_back(name in "[a-f0-9 ,+=#\\\\\"é]*|\\PC*") {
            let dn = format!("cn={},ou=x", ldap3::dn_escape(&name));
            assert_eq!(super::first_value(&dn), name);
        }
    }
}
