//! A column's values as JSON, and back. Bytes are in hexadecimal, and JSON is its text.

use anyhow::Result;
use foundation::db::Arg;
use foundation::{DateTime, text_enum};
use serde_json::{Value, from_value, json};
use sqlx::{ColumnIndex, Decode, Row, Type};
use uuid::Uuid;

text_enum! {
    /// The types that the schema may use.
    Kind {
        Text = "TEXT",
        Json = "JSONB",
        Boolean = "BOOLEAN",
        Integer = "INTEGER",
        BigInt = "BIGINT",
        Id = "UUID",
        Time = "TIMESTAMPTZ",
        Bytes = "BYTEA",
    }
}

impl Kind {
    pub fn read<'r, R: Row>(self, row: &'r R, at: usize) -> sqlx::Result<Value>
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
            Self::Text | Self::Json => json!(row.try_get::<Option<String>, _>(at)?),
            Self::Boolean => json!(row.try_get::<Option<bool>, _>(at)?),
            Self::Integer | Self::BigInt => json!(row.try_get::<Option<i64>, _>(at)?),
            Self::Id => json!(row.try_get::<Option<Uuid>, _>(at)?),
            Self::Time => json!(row.try_get::<Option<DateTime>, _>(at)?),
            Self::Bytes => json!(row.try_get::<Option<Vec<u8>>, _>(at)?.map(hex::encode)),
        })
    }

    pub fn bind(self, cell: Value) -> Result<Box<dyn Arg>> {
        Ok(match self {
            Self::Text | Self::Json => Box::new(from_value::<Option<String>>(cell)?),
            Self::Boolean => Box::new(from_value::<Option<bool>>(cell)?),
            Self::Integer | Self::BigInt => Box::new(from_value::<Option<i64>>(cell)?),
            Self::Id => Box::new(from_value::<Option<Uuid>>(cell)?),
            Self::Time => Box::new(from_value::<Option<DateTime>>(cell)?),
            Self::Bytes => {
                Box::new(from_value::<Option<String>>(cell)?.map(hex::decode).transpose()?)
            }
        })
    }
}
