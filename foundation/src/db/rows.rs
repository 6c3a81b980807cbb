//! Binds query arguments and decodes rows, on either database.

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Map};
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Arguments, AssertSqlSafe, Encode, FromRow, Postgres, Sqlite, Type};

use crate::Result;

/// A value that both databases can bind.
pub trait Arg: Send + Sync {
    fn add_to_sqlite(&self, args: &mut SqliteArguments) -> Result<(), BoxDynError>;
    fn add_to_postgres(&self, args: &mut PgArguments) -> Result<(), BoxDynError>;
}

impl<'q, T> Arg for T
where
    T: Encode<'q, Sqlite> + Type<Sqlite> + Encode<'q, Postgres> + Type<Postgres> + Send + Sync,
{
    fn add_to_sqlite(&self, args: &mut SqliteArguments) -> Result<(), BoxDynError> {
        args.add(self)
    }

    fn add_to_postgres(&self, args: &mut PgArguments) -> Result<(), BoxDynError> {
        args.add(self)
    }
}

/// The values of `$1`, `$2` and so on.
pub type Args<'a> = &'a [&'a dyn Arg];

/// A row type that both databases can decode.
pub trait Record: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send {}

impl<T> Record for T where T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send {}

/// The rows of a query, before they are decoded.
pub enum Rows {
    Sqlite(Vec<SqliteRow>),
    Postgres(Vec<PgRow>),
}

impl Rows {
    pub(super) fn decode<T: Record>(self) -> Result<Vec<T>> {
        let decoded: sqlx::Result<_> = match self {
            Self::Sqlite(rows) => rows.iter().map(T::from_row).collect(),
            Self::Postgres(rows) => rows.iter().map(T::from_row).collect(),
        };
        Ok(decoded?)
    }
}

/// The future of a query whose rows are decoded into a `T`.
///
/// This is a named type to shorten the build. With `impl Future`, the compiler would check the
/// bounds of every column's type again each time it proves that a caller's future is `Send`.
pub type Fetch<'a, T> = Map<BoxFuture<'a, Result<Rows>>, fn(Result<Rows>) -> Result<T>>;

/// Runs queries. Both [`Db`](super::Db) and [`Tx`](super::Tx) implement this, so a function that
/// takes `&impl Read` works inside and outside a transaction.
pub trait Read: Sync {
    /// Runs the query. Callers use the other methods, which also decode the rows.
    fn rows<'a>(&'a self, sql: &'a str, args: Args<'a>) -> BoxFuture<'a, Result<Rows>>;

    /// Returns all rows.
    fn all<'a, T: Record>(&'a self, sql: &'a str, args: Args<'a>) -> Fetch<'a, Vec<T>> {
        self.rows(sql, args).map(|rows| rows?.decode())
    }

    /// Returns the first row, if there is one.
    fn optional<'a, T: Record>(&'a self, sql: &'a str, args: Args<'a>) -> Fetch<'a, Option<T>> {
        self.rows(sql, args).map(|rows| Ok(rows?.decode()?.into_iter().next()))
    }

    /// Returns the first row. Finding no row is an internal error.
    fn one<'a, T: Record>(&'a self, sql: &'a str, args: Args<'a>) -> Fetch<'a, T> {
        self.rows(sql, args).map(|rows| {
            let first = rows?.decode()?.into_iter().next();
            Ok(first.ok_or(sqlx::Error::RowNotFound)?)
        })
    }
}

pub(super) fn sqlite_query(
    sql: &str,
    args: Args<'_>,
) -> Result<Query<'static, Sqlite, SqliteArguments>> {
    // SQLite would silently use NULL for a missing argument.
    debug_assert!(!sql.contains(&format!("${}", args.len() + 1)), "too few arguments: {sql}");
    let mut bound = SqliteArguments::default();
    for arg in args {
        arg.add_to_sqlite(&mut bound).map_err(sqlx::Error::Encode)?;
    }
    Ok(sqlx::query_with(AssertSqlSafe(sql), bound))
}

pub(super) fn postgres_query(
    sql: &str,
    args: Args<'_>,
) -> Result<Query<'static, Postgres, PgArguments>> {
    let mut bound = PgArguments::default();
    for arg in args {
        arg.add_to_postgres(&mut bound).map_err(sqlx::Error::Encode)?;
    }
    Ok(sqlx::query_with(AssertSqlSafe(sql), bound))
}
