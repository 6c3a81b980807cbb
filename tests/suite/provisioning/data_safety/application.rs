//! Imitates the customer's application: its schemas, and how it reads and writes rows.

use std::collections::BTreeSet;

use sqlx::{AssertSqlSafe, Connection as _, Executor, PgConnection, SqliteConnection};

use crate::harness::*;

/// The database driver that provisions the tenants' databases.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

/// The form in which the application stores a tenant's UUID.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IdFormat {
    Hyphenated,
    Hex,
    UpperCase,
    Braced,
    Bytes,
}

impl IdFormat {
    fn text(self, id: &str) -> String {
        match self {
            Self::Hyphenated => id.to_owned(),
            Self::Hex | Self::Bytes => id.replace('-', ""),
            Self::UpperCase => id.to_uppercase(),
            Self::Braced => format!("{{{id}}}"),
        }
    }

    /// The id as an SQL literal.
    fn literal(self, id: &str) -> String {
        let prefix = if self == Self::Bytes { "x" } else { "" };
        format!("{prefix}'{}'", self.text(id))
    }
}

/// An application's schema. Every schema has a table `items (id, tenant_id)`.
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    pub sql: &'static str,
    pub id_format: IdFormat,
}

impl Schema {
    pub const PLAIN: Self = Self {
        sql: "CREATE TABLE items (id bigint PRIMARY KEY, tenant_id text NOT NULL, body text);",
        id_format: IdFormat::Hyphenated,
    };

    /// The application has its own forced row-level security, which applies to the table's owner
    /// too.
    pub const FORCED_POLICY: Self =
        Self { sql: include_str!("schemas/forced_policy.sql"), id_format: IdFormat::Hyphenated };

    /// A restrictive policy hides every row from a connection that has not set `app.region`.
    pub const RESTRICTIVE_POLICY: Self = Self {
        sql: include_str!("schemas/restrictive_policy.sql"),
        id_format: IdFormat::Hyphenated,
    };

    pub const PARTITIONED: Self =
        Self { sql: include_str!("schemas/partitioned.sql"), id_format: IdFormat::UpperCase };

    /// For SQLite: a trigger fills a child table that has no rowid.
    pub const TRIGGERS: Self =
        Self { sql: include_str!("schemas/triggers.sql"), id_format: IdFormat::Hex };

    pub const fn with_id_format(id_format: IdFormat) -> Self {
        Self { id_format, ..Self::PLAIN }
    }
}

enum Backend {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// A connection for one tenant, to a SQLite file or a PostgreSQL URL.
pub struct Connection {
    backend: Backend,
    /// The tenant's id as an SQL literal.
    tenant: String,
}

impl Connection {
    pub async fn open(address: &str, tenant: &Tenant, id_format: IdFormat) -> sqlx::Result<Self> {
        let backend = if address.starts_with("postgres://") {
            let mut db = PgConnection::connect(address).await?;
            let id = id_format.text(&tenant.id);
            let settings = format!("SET app.tenant_id = '{id}'; SET app.region = 'eu'");
            db.execute(AssertSqlSafe(settings)).await?;
            Backend::Postgres(db)
        } else {
            Backend::Sqlite(SqliteConnection::connect(&format!("sqlite:{address}")).await?)
        };
        Ok(Self { backend, tenant: id_format.literal(&tenant.id) })
    }

    /// Runs SQL in which `:tenant` stands for the tenant's id, and closes the connection. Returns
    /// the first column.
    pub async fn run(self, sql: &str) -> sqlx::Result<Vec<i64>> {
        let sql = AssertSqlSafe(sql.replace(":tenant", &self.tenant));
        match self.backend {
            Backend::Sqlite(mut db) => {
                let numbers = sqlx::query_scalar(sql).fetch_all(&mut db).await;
                db.close().await?;
                numbers
            }
            Backend::Postgres(mut db) => {
                let numbers = sqlx::query_scalar(sql).fetch_all(&mut db).await;
                db.close().await?;
                numbers
            }
        }
    }

    pub async fn insert(self, ids: &BTreeSet<i64>) -> sqlx::Result<()> {
        let rows: Vec<_> = ids.iter().map(|id| format!("({id}, :tenant)")).collect();
        self.run(&format!("INSERT INTO items (id, tenant_id) VALUES {}", rows.join(", "))).await?;
        Ok(())
    }

    pub async fn row_ids(self) -> sqlx::Result<BTreeSet<i64>> {
        let ids = self.run("SELECT id FROM items WHERE tenant_id = :tenant").await?;
        Ok(ids.into_iter().collect())
    }
}
