//! Tests of tenant records.

mod records;
