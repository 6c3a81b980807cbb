//! Whose each row of a table is, and the digest that shows a copy to be whole.
//!
//! Applications spell a tenant's id in many ways, and a filter on one spelling silently misses the
//! others. So the database only groups a table by the stored value. Each value is then read here,
//! which accounts for every row: it is this tenant's, another's, nobody's, or a reason to stop.

use foundation::TenantId;
use foundation::outbox::Failure;
use uuid::Uuid;

/// A value of a `tenant_id` column.
pub enum StoredId {
    Null,
    Text(String),
    Bytes(Vec<u8>),
}

impl StoredId {
    /// The id that it spells: with or without hyphens, in either case, in braces, as a URN, or as
    /// 16 bytes.
    fn parse(&self) -> Option<Uuid> {
        let text = match self {
            Self::Null => return None,
            Self::Bytes(bytes) if bytes.len() == 16 => return Uuid::from_slice(bytes).ok(),
            Self::Bytes(bytes) => String::from_utf8_lossy(bytes).to_lowercase(),
            Self::Text(text) => text.to_lowercase(),
        };
        let digits = text.replace("urn:uuid:", "").replace(['-', '{', '}', ' '], "");
        Uuid::try_parse(&digits).ok()
    }

    fn names(&self, tenant: TenantId) -> bool {
        // .NET stores the first three fields of a GUID in little-endian order.
        let is_guid = matches!(self, Self::Bytes(bytes) if *bytes == tenant.0.to_bytes_le());
        is_guid || self.parse() == Some(tenant.0)
    }

    fn is_blank(&self) -> bool {
        match self {
            Self::Null => true,
            Self::Text(text) => text.trim().is_empty(),
            Self::Bytes(bytes) => bytes.is_empty(),
        }
    }
}

struct Group {
    value: StoredId,
    /// The value as an SQL literal.
    literal: String,
    rows: i64,
}

/// A table's rows, counted by their `tenant_id`.
#[derive(Default)]
pub struct Ownership(Vec<Group>);

impl Ownership {
    pub fn add(&mut self, value: StoredId, literal: String, rows: i64) {
        self.0.push(Group { value, literal, rows });
    }

    fn groups_of(&self, tenant: TenantId) -> impl Iterator<Item = &Group> {
        self.0.iter().filter(move |group| group.value.names(tenant))
    }

    pub fn rows_of(&self, tenant: TenantId) -> i64 {
        self.groups_of(tenant).map(|group| group.rows).sum()
    }

    pub fn rows_of_others(&self, tenant: TenantId) -> i64 {
        let all: i64 = self.0.iter().map(|group| group.rows).sum();
        all - self.rows_of(tenant)
    }

    /// The SQL condition on the tenant's rows, in every spelling that the table has.
    pub fn condition(&self, tenant: TenantId) -> String {
        let spellings: Vec<_> = self.groups_of(tenant).map(|group| &*group.literal).collect();
        if spellings.is_empty() {
            return "1 = 0".to_owned();
        }
        format!("tenant_id IN ({})", spellings.join(", "))
    }

    /// The SQL condition on the rows that belong to no tenant, if the table has any.
    pub fn ownerless_condition(&self) -> Option<String> {
        let is_ownerless =
            |group: &&Group| group.value.is_blank() || group.value.parse() == Some(Uuid::nil());
        let spellings: Vec<_> =
            self.0.iter().filter(is_ownerless).map(|group| &*group.literal).collect();
        (!spellings.is_empty())
            .then(|| format!("(tenant_id IS NULL OR tenant_id IN ({}))", spellings.join(", ")))
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.0.iter().filter_map(|group| group.value.parse()).map(TenantId)
    }

    /// Names the rows that could be any tenant's, if the table has some.
    pub fn obstacle(&self, table: &str) -> Option<String> {
        let is_unreadable =
            |group: &&Group| !group.value.is_blank() && group.value.parse().is_none();
        let example = self.0.iter().find(is_unreadable)?;
        let rows: i64 = self.0.iter().filter(is_unreadable).map(|group| group.rows).sum();
        Some(format!(
            "the table {table} has {rows} rows whose tenant_id is not a tenant's id, such as {}, \
             so it cannot be told whose they are; store the tenant's id there, or NULL or the nil \
             UUID in rows that belong to no tenant",
            foundation::text::clip(&example.literal, 60)
        ))
    }
}

/// The number of some rows, and a checksum of their values that does not depend on their order.
#[derive(Debug, PartialEq, sqlx::FromRow)]
pub struct Digest {
    pub rows: i64,
    pub checksum: String,
}

impl Digest {
    /// Fails unless the copy has all `expected` rows, with the values that the source has.
    pub fn verify(table: &str, expected: i64, source: &Self, copy: &Self) -> Result<(), Failure> {
        let problem = if source.rows != expected || copy.rows != expected {
            format!("has {expected} rows to move, but {} arrived", copy.rows)
        } else if source.checksum != copy.checksum {
            "arrived with other values than it has at the source".to_owned()
        } else {
            return Ok(());
        };
        Err(Failure::permanent(format!("the table {table} {problem}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table_with(values: Vec<StoredId>) -> Ownership {
        let mut table = Ownership::default();
        for (index, value) in values.into_iter().enumerate() {
            table.add(value, format!("value{index}"), 10);
        }
        table
    }

    #[test]
    fn every_usual_spelling_is_the_tenants() {
        let tenant = TenantId::random();
        let id = tenant.0;
        let texts = [id.hyphenated().to_string(), id.simple().to_string(), id.braced().to_string()];
        let mut values = vec![
            StoredId::Text(id.urn().to_string()),
            StoredId::Bytes(id.as_bytes().to_vec()),
            StoredId::Bytes(id.to_bytes_le().to_vec()),
            StoredId::Bytes(id.to_string().into_bytes()),
        ];
        for text in texts {
            values.push(StoredId::Text(text.to_uppercase()));
            values.push(StoredId::Text(text));
        }
        let table = table_with(values);
        assert_eq!(table.rows_of(tenant), 100);
        assert_eq!(table.condition(TenantId::random()), "1 = 0");
        assert_eq!(table.obstacle("orders"), None);
    }

    #[test]
    fn a_value_that_is_no_id_is_an_obstacle_but_a_blank_one_is_not() {
        let nil = StoredId::Text(Uuid::nil().to_string());
        let blanks = table_with(vec![StoredId::Null, StoredId::Text(String::new()), nil]);
        assert_eq!(blanks.obstacle("orders"), None);
        let slugs = table_with(vec![StoredId::Null, StoredId::Text("acme".to_owned())]);
        assert!(slugs.obstacle("orders").unwrap().contains("10 rows"));
    }

    #[test]
    fn a_copy_must_match_the_expected_count_and_the_checksum() {
        let digest = |rows, checksum: &str| Digest { rows, checksum: checksum.to_owned() };
        assert!(Digest::verify("t", 2, &digest(2, "a"), &digest(2, "a")).is_ok());
        assert!(Digest::verify("t", 2, &digest(0, ""), &digest(0, "")).is_err());
        assert!(Digest::verify("t", 2, &digest(2, "a"), &digest(2, "b")).is_err());
    }
}
