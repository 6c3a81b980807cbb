//! Tests that this binary still supports the data and the interfaces of format version 1.
//!
//! The fixtures are in `tests/fixtures/v1`, with the script that created them from that release.

mod answers;
mod checks;
mod documents;
mod fixture;
mod installations;
mod released_migrations;

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::harness::*;

/// Names of things that users rely on, such as routes, fields and flags.
type Names = BTreeSet<String>;

pub fn fixture_path(relative: &str) -> PathBuf {
    process::repository().join("tests/fixtures/v1").join(relative)
}

fn fixture_text(relative: &str) -> String {
    std::fs::read_to_string(fixture_path(relative)).unwrap()
}

pub fn fixture_json(relative: &str) -> Value {
    fixture_text(relative).parse().unwrap()
}

/// The entries of a JSON object. Any other value counts as empty.
fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

/// The items of a JSON array. Any other value counts as empty.
fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[track_caller]
fn assert_none_is_gone(released: &Names, current: &Names) {
    assert!(!released.is_empty(), "nothing was read from the fixture");
    let gone: Vec<_> = released.difference(current).collect();
    assert!(gone.is_empty(), "these were released, and must keep working: {gone:#?}");
}
