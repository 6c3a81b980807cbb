//! The application whose rows must not be lost: its schemas, and how it reads and writes.

use std::collections::BTreeSet;

use sqlx::{AssertSqlSafe, Connection as _, Executor, PgConnection, SqliteConnection};

use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

/// How the application writes a tenant's id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spelling {
    Hyphenated,
    Hex,
    UpperCase,
    Braced,
    Bytes,
}

impl Spelling {
    fn text(self, id: &str) -> String {
        match self {
            Self::Hyphenated => id.to_owned(),
            Self::Hex | Self::Bytes => id.replace('-', ""),
            Self::UpperCase => id.to_uppercase(),
            Self::Braced => format!("{{{id}}}"),
        }
    }

    fn literal(self, id: &str) -> String {
        let prefix = if self == Self::Bytes { "x" } else { "" };
        format!("{prefix}'{}'", self.text(id))
    }
}

/// Each has a table `items (id, tenant_id)`.
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    pub sql: &'static str,
    pub spelling: Spelling,
}

impl Schema {
    pub const PLAIN: Self = Self {
        sql: "CREATE TABLE items (id bigint PRIMARY KEY, tenant_id text NOT NULL, body text);",
        spelling: Spelling::Hyphenated,
    };

    /// The application forces row-level security of its own, which binds the tables' owner too.
    pub const FORCED_POLICY: Self =
        Self { sql: include_str!("schemas/forced_policy.sql"), spelling: Spelling::Hyphenated };

    /// A restrictive policy hides every row from a connection that names no region.
    pub const RESTRICTIVE_POLICY: Self = Self {
        sql: include_str!("schemas/restrictive_policy.sql"),
        spelling: Spelling::Hyphenated,
    };

    pub const PARTITIONED: Self =
        Self { sql: include_str!("schemas/partitioned.sql"), spelling: Spelling::UpperCase };

    /// For SQLite: a trigger fills a child table that has no rowid.
    pub const TRIGGERS: Self =
        Self { sql: include_str!("schemas/triggers.sql"), spelling: Spelling::Hex };

    pub const fn spelled(spelling: Spelling) -> Self {
        Self { spelling, ..Self::PLAIN }
    }
}

enum Link {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// A connection for one tenant, to a SQLite file or a PostgreSQL URL.
pub struct Connection {
    link: Link,
    tenant: String,
}

impl Connection {
    pub async fn open(address: &str, tenant: &Tenant, spelling: Spelling) -> sqlx::Result<Self> {
        let link = if address.starts_with("postgres://") {
            let mut db = PgConnection::connect(address).await?;
            let id = spelling.text(&tenant.id);
            let settings = format!("SET app.tenant_id = '{id}'; SET app.region = 'eu'");
            db.execute(AssertSqlSafe(settings)).await?;
            Link::Postgres(db)
        } else {
            Link::Sqlite(SqliteConnection::connect(&format!("sqlite:{address}")).await?)
        };
        Ok(Self { link, tenant: spelling.literal(&tenant.id) })
    }

    /// Runs SQL in which `:tenant` stands for the tenant's id, and closes the connection.
    pub async fn run(self, sql: &str) -> sqlx::Result<Vec<i64>> {
        let sql = AssertSqlSafe(sql.replace(":tenant", &self.tenant));
        match self.link {
            Link::Sqlite(mut db) => {
                let numbers = sqlx::query_scalar(sql).fetch_all(&mut db).await;
                db.close().await?;
                numbers
            }
            Link::Postgres(mut db) => {
                let numbers = sqlx::query_scalar(sql).fetch_all(&mut db).await;
                db.close().await?;
                numbers
            }
        }
    }

    pub async fn insert(self, keys: &BTreeSet<i64>) -> sqlx::Result<()> {
        let rows: Vec<_> = keys.iter().map(|key| format!("({key}, :tenant)")).collect();
        self.run(&format!("INSERT INTO items (id, tenant_id) VALUES {}", rows.join(", "))).await?;
        Ok(())
    }

    pub async fn keys(self) -> sqlx::Result<BTreeSet<i64>> {
        let keys = self.run("SELECT id FROM items WHERE tenant_id = :tenant").await?;
        Ok(keys.into_iter().collect())
    }
}
