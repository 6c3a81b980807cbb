//! Every message that the source names is in every language.

use std::path::{Path, PathBuf};

use foundation::i18n::Locale;

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

fn texts() -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let crates =
        ["foundation", "tenants", "billing-adapter", "identity", "onboarding", "admin-console"];
    let folders =
        crates.iter().flat_map(|name| ["src", "templates"].map(|part| root.join(name).join(part)));
    folders
        .flat_map(|folder| sources(&folder))
        .map(|file| std::fs::read_to_string(file).unwrap())
        .collect()
}

#[track_caller]
fn assert_translated(keys: &[String], at_least: usize) {
    assert!(keys.len() >= at_least, "only {} keys were found", keys.len());
    let missing: Vec<_> =
        keys.iter().filter(|key| !Locale::ALL.iter().all(|locale| locale.has(key))).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn no_key_is_missing() {
    // Each call, and which of its quoted arguments are keys.
    let calls: [(&str, &[usize]); 10] = [
        (".t(", &[0]),
        ("locale.with(", &[0]),
        ("v.with(", &[0]),
        (".hint(", &[0]),
        (".confirm(", &[0]),
        ("v.field(", &[1]),
        ("v.button(", &[1]),
        ("v.sieve(", &[1]),
        ("empty::state(", &[0, 1]),
        ("empty::list(", &[0, 1]),
    ];
    let mut keys = Vec::new();
    for (text, (call, places)) in texts().iter().flat_map(|text| calls.map(|call| (text, call))) {
        for rest in text.split(call).skip(1).filter(|rest| rest.starts_with('"')) {
            let quoted: Vec<_> =
                rest.split(')').next().unwrap().split('"').skip(1).step_by(2).collect();
            keys.extend(places.iter().filter_map(|at| quoted.get(*at)).map(|key| key.to_string()));
        }
    }
    // What is left out is the console's own English, and keys that are put together.
    keys.retain(|key| key.chars().all(|c| c.is_ascii_lowercase() || c == '-'));
    assert_translated(&keys, 300);
}

#[test]
fn every_event_that_a_tenant_sees_has_words() {
    let mut keys = Vec::new();
    for text in texts() {
        for block in text.split("    operator_only = false;").skip(1) {
            let names = block.split("\n}").next().unwrap().split(" = \"").skip(1);
            let key = |rest: &str| {
                format!("event-{}", rest.split('"').next().unwrap().replace(['.', '_'], "-"))
            };
            keys.extend(names.map(key));
        }
    }
    assert_translated(&keys, 30);
}
