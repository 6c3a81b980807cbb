//! The schema, as an ordered list of migrations embedded in the binary.

/// One change to the schema. Migrations cannot be undone, and a released one is never edited.
pub struct Migration {
    pub version: i64,
    pub name: &'static str,
    /// SQL that both databases run.
    pub sql: &'static str,
    /// SQL that only PostgreSQL runs, after `sql`.
    pub postgres: &'static str,
    /// SQL that only SQLite runs, after `sql`.
    pub sqlite: &'static str,
}

/// All migrations, in the order of their versions.
pub const ALL: &[Migration] = &[
    Migration {
        version: 1,
        name: "baseline",
        sql: concat!(
            include_str!("../sql/0001/foundation.sql"),
            include_str!("../sql/0001/tenants.sql"),
            include_str!("../sql/0001/billing.sql"),
            include_str!("../sql/0001/provisioning.sql"),
            include_str!("../sql/0001/identity.sql"),
            include_str!("../sql/0001/onboarding.sql"),
        ),
        postgres: include_str!("../sql/0001/postgres.sql"),
        sqlite: include_str!("../sql/0001/sqlite.sql"),
    },
    Migration {
        version: 2,
        name: "retention",
        sql: include_str!("../sql/0002/retention.sql"),
        postgres: "",
        sqlite: "",
    },
    Migration {
        version: 3,
        name: "typed import problems",
        sql: include_str!("../sql/0003/typed_import_problems.sql"),
        postgres: "",
        sqlite: "",
    },
];
