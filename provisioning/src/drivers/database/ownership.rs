//! Works out which tenant each row of a table belongs to, and verifies that a copy is complete.
//!
//! Applications write a tenant's id in many formats, and a `WHERE` clause for one format would
//! silently miss the others. So the database only groups a table by its stored `tenant_id` values,
//! and this module parses each value. That accounts for every row. A row belongs to this tenant, to
//! another tenant or to no tenant, or else its value cannot be parsed and the work must stop.

use foundation::TenantId;
use foundation::outbox::Failure;
use uuid::Uuid;

/// A value of a `tenant_id` column.
pub enum StoredTenantId {
    Null,
    Text(String),
    Bytes(Vec<u8>),
}

impl StoredTenantId {
    /// Parses the value as a UUID. It may have hyphens or not, use upper or lower case, have
    /// braces, be a URN, or be 16 raw bytes.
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

    fn is_id_of(&self, tenant: TenantId) -> bool {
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

/// The rows of a table that have the same stored `tenant_id`.
struct RowGroup {
    value: StoredTenantId,
    /// The value as an SQL literal.
    literal: String,
    rows: i64,
}

/// A table's rows, counted by their `tenant_id`.
#[derive(Default)]
pub struct RowOwnership(Vec<RowGroup>);

impl RowOwnership {
    pub fn add(&mut self, value: StoredTenantId, literal: String, rows: i64) {
        self.0.push(RowGroup { value, literal, rows });
    }

    fn groups_of(&self, tenant: TenantId) -> impl Iterator<Item = &RowGroup> {
        self.0.iter().filter(move |group| group.value.is_id_of(tenant))
    }

    pub fn rows_of(&self, tenant: TenantId) -> i64 {
        self.groups_of(tenant).map(|group| group.rows).sum()
    }

    /// How many rows are not this tenant's, including those that belong to no tenant.
    pub fn rows_of_others(&self, tenant: TenantId) -> i64 {
        let all: i64 = self.0.iter().map(|group| group.rows).sum();
        all - self.rows_of(tenant)
    }

    /// The SQL condition that selects the tenant's rows, in every format that the table contains.
    pub fn condition(&self, tenant: TenantId) -> String {
        let literals: Vec<_> = self.groups_of(tenant).map(|group| &*group.literal).collect();
        if literals.is_empty() {
            return "1 = 0".to_owned();
        }
        format!("tenant_id IN ({})", literals.join(", "))
    }

    /// The SQL condition that selects the rows that belong to no tenant, if the table has any.
    pub fn ownerless_condition(&self) -> Option<String> {
        let is_ownerless =
            |group: &&RowGroup| group.value.is_blank() || group.value.parse() == Some(Uuid::nil());
        let literals: Vec<_> =
            self.0.iter().filter(is_ownerless).map(|group| &*group.literal).collect();
        if literals.is_empty() {
            return None;
        }
        Some(format!("(tenant_id IS NULL OR tenant_id IN ({}))", literals.join(", ")))
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.0.iter().filter_map(|group| group.value.parse()).map(TenantId)
    }

    /// Describes the rows whose `tenant_id` cannot be parsed, if the table has any. Such a row
    /// could belong to any tenant, so it stops moves and deletions.
    pub fn unreadable_ids_obstacle(&self, table: &str) -> Option<String> {
        let is_unreadable =
            |group: &&RowGroup| !group.value.is_blank() && group.value.parse().is_none();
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

/// A count of rows, and a checksum of their values that does not depend on the rows' order.
#[derive(Debug, PartialEq, sqlx::FromRow)]
pub struct TableDigest {
    pub rows: i64,
    pub checksum: String,
}

impl TableDigest {
    /// Fails unless the source and the copy both have `expected` rows, with the same values.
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

    fn table_with(values: Vec<StoredTenantId>) -> RowOwnership {
        let mut table = RowOwnership::default();
        for (index, value) in values.into_iter().enumerate() {
            table.add(value, format!("value{index}"), 10);
        }
        table
    }

    #[test]
    fn every_common_format_of_an_id_matches_its_tenant() {
        let tenant = TenantId::random();
        let id = tenant.0;
        let texts = [id.hyphenated().to_string(), id.simple().to_string(), id.braced().to_string()];
        let mut values = vec![
            StoredTenantId::Text(id.urn().to_string()),
            StoredTenantId::Bytes(id.as_bytes().to_vec()),
            StoredTenantId::Bytes(id.to_bytes_le().to_vec()),
            StoredTenantId::Bytes(id.to_string().into_bytes()),
        ];
        for text in texts {
            values.push(StoredTenantId::Text(text.to_uppercase()));
            values.push(StoredTenantId::Text(text));
        }
        let table = table_with(values);
        assert_eq!(table.rows_of(tenant), 100);
        assert_eq!(table.condition(TenantId::random()), "1 = 0");
        assert_eq!(table.unreadable_ids_obstacle("orders"), None);
    }

    #[test]
    fn an_unreadable_id_is_an_obstacle_but_a_blank_one_is_not() {
        let nil = StoredTenantId::Text(Uuid::nil().to_string());
        let blanks =
            table_with(vec![StoredTenantId::Null, StoredTenantId::Text(String::new()), nil]);
        assert_eq!(blanks.unreadable_ids_obstacle("orders"), None);
        let slugs = table_with(vec![StoredTenantId::Null, StoredTenantId::Text("acme".to_owned())]);
        assert!(slugs.unreadable_ids_obstacle("orders").unwrap().contains("10 rows"));
    }

    #[test]
    fn a_copy_must_match_the_expected_count_and_the_checksum() {
        let digest = |rows, checksum: &str| TableDigest { rows, checksum: checksum.to_owned() };
        assert!(TableDigest::verify("t", 2, &digest(2, "a"), &digest(2, "a")).is_ok());
        assert!(TableDigest::verify("t", 2, &digest(0, ""), &digest(0, "")).is_err());
        assert!(TableDigest::verify("t", 2, &digest(2, "a"), &digest(2, "b")).is_err());
    }
}
