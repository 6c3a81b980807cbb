//! Converts the values of a column to and from JSON, by the column's type.
//!
//! Bytes are written in hexadecimal. A JSON value is written as a string that contains its text.

use anyhow::Result;
use foundation::db::Arg;
use foundation::{DateTime, text_enum};
use serde_json::{Value, from_value, json};
use sqlx::{ColumnIndex, Decode, Row, Type};
use uuid::Uuid;

#[derive(sqlx::FromRow)]
pub struct Column {
    pub name: String,
    #[sqlx(rename = "type")]
    pub column_type: ColumnType,
}

text_enum! {
    /// The column types that migrations may use. A backup fails on any other type.
    ColumnType {
        Text = "TEXT",
        Json = "JSONB",
        Boolean = "BOOLEAN",
        Integer = "INTEGER",
        BigInt = "BIGINT",
        Uuid = "UUID",
        Timestamp = "TIMESTAMPTZ",
        Bytes = "BYTEA",
    }
}

impl ColumnType {
    /// Reads the value in column number `index` of the row.
    pub fn to_json<'r, R: Row>(self, row: &'r R, index: usize) -> sqlx::Result<Value>
    where
        usize: ColumnIndex<R>,
        String: Decode<'r, R::Database> + Type<R::Database>,
        bool: Decode<'r, R::Database> + Type<R::Database>,
        i64: Decode<'r, R::Database> + Type<R::Database>,
        Uuid: Decode<'r, R::Database> + Type<R::Database>,
        DateTime: Decode<'r, R::Database> + Type<R::Database>,
        Vec<u8>: Decode<'r, R::Database> + Type<R::Database>,
    {
        Ok(match self {
            Self::Text | Self::Json => json!(row.try_get::<Option<String>, _>(index)?),
            Self::Boolean => json!(row.try_get::<Option<bool>, _>(index)?),
            Self::Integer | Self::BigInt => json!(row.try_get::<Option<i64>, _>(index)?),
            Self::Uuid => json!(row.try_get::<Option<Uuid>, _>(index)?),
            Self::Timestamp => json!(row.try_get::<Option<DateTime>, _>(index)?),
            Self::Bytes => json!(row.try_get::<Option<Vec<u8>>, _>(index)?.map(hex::encode)),
        })
    }

    /// Converts a value from a backup to an argument for an `INSERT`.
    pub fn to_arg(self, value: Value) -> Result<Box<dyn Arg>> {
        Ok(match self {
            Self::Text | Self::Json => Box::new(from_value::<Option<String>>(value)?),
            Self::Boolean => Box::new(from_value::<Option<bool>>(value)?),
            Self::Integer | Self::BigInt => Box::new(from_value::<Option<i64>>(value)?),
            Self::Uuid => Box::new(from_value::<Option<Uuid>>(value)?),
            Self::Timestamp => Box::new(from_value::<Option<DateTime>>(value)?),
            Self::Bytes => {
                let encoded = from_value::<Option<String>>(value)?;
                Box::new(encoded.map(hex::decode).transpose()?)
            }
        })
    }
}
